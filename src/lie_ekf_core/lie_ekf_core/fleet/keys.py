"""Every key of a marker and a robot, with its reader. Defaults are in `settings`.

The ranges are wide: they catch a wrong unit or sign, not an unusual robot.
"""

from __future__ import annotations

from typing import Any

from lie_ekf_core.fleet import tolerances
from lie_ekf_core.fleet.entry import Entry
from lie_ekf_core.fleet.values import (
    Reader,
    angle,
    choice,
    each_axis,
    either_sign,
    flag,
    frame,
    length,
    listed,
    name,
    optional,
    padded,
    pair,
    read_keys,
    section,
    topic,
    vector,
    whole,
    within,
)

DICTIONARIES = (
    "DICT_ARUCO_ORIGINAL",
    "DICT_ARUCO_MIP_36h12",
    *(f"DICT_{n}X{n}_{count}" for n in (4, 5, 6, 7) for count in (50, 100, 250, 1000)),
    *(f"DICT_APRILTAG_{family}" for family in ("16h5", "25h9", "36h10", "36h11")),
)
_APRILTAGS = "16h5 25h9 36h10 36h11 Circle21h7 Circle49h12 Custom48h12 Standard41h12 Standard52h13"
FAMILIES = (*(f"tag{family}" for family in _APRILTAGS.split()), *DICTIONARIES)

_size = length(0.001, 3)
_rate = within(0.01, 1000, "Hz")
_position_sigma = length(1e-6, 1000)
_angle_sigma = within(1e-6, 3.2, "rad", "it looks like degrees: write radians")
_noise = within(1e-9, 100, "")
_walk = within(0, 100, "")
_factor = within(0.2, 5, "", "write a factor, as 1.02 for 2 % more")
_signed_factor = either_sign(_factor)

IN_WORLD = {"xyz": vector(within(-1e8, 1e8, "m")), "rpy": vector(angle)}
ON_ROBOT = {"xyz": vector(length(-5, 5)), "rpy": vector(angle)}
TAG = {"family": optional(choice(*FAMILIES)), "id": whole, "frame": optional(frame)}
MARKER = {
    "size": _size,
    "robot": optional(name),
    "tolerances": tolerances.of_part("markers"),
    **TAG,
}
CARRIED_MARKER = {**MARKER, "tolerances": tolerances.of_part("carried_markers")}
INITIAL_POSE = {**IN_WORLD, "position_sigma": _position_sigma, "angle_sigma": _angle_sigma}

SENSOR: dict[str, Reader] = {
    "topic": topic,
    "enabled": flag,
    "time_offset": within(-1e10, 1e10, "s"),
    "mount": optional(section(ON_ROBOT)),
}
IMU = {
    **SENSOR,
    "gyro_noise": _noise,
    "accel_noise": _noise,
    "gyro_bias_walk": _walk,
    "accel_bias_walk": _walk,
    "gyro_bias": vector(within(-1, 1, "rad/s", "it looks like degrees: write radians")),
    "accel_bias": vector(within(-5, 5, "m/s^2", "a bias does not include gravity")),
    "gyro_bias_sigma": _noise,
    "accel_bias_sigma": _noise,
    "gyro_scale": _signed_factor,
    "accel_scale": _signed_factor,
    "accel_topic": optional(topic),
    "gyro_unit": choice("rad/s", "deg/s"),
    "accel_unit": choice("m/s^2", "g"),
    "tolerances": tolerances.of_part("imu"),
}
ODOMETRY = {
    **SENSOR,
    "model": choice("body_velocity", "limo_ackermann"),
    "sigma": each_axis(within(1e-6, 1e6, "m/s")),
    "rear_axle": length(-5, 5),
    "scale": _signed_factor,
    "pivot": pair(length(-5, 5)),
    "tolerances": tolerances.of_part("odometry"),
}
CAMERA = {
    **SENSOR,
    "detector_marker_size": optional(_size),
    "focal_px": within(50, 50_000, "pixels (not millimetres)"),
    "corner_sigma_px": within(0.001, 100, "pixels"),
    "range_scale": _factor,
    "focal_scale": _factor,
    "distortion": padded(within(-100, 100, ""), "k1, k2, p1, p2, k3"),
    "info_topic": optional(topic),
    "rectified": flag,
    "tf_frame": optional(frame),
    "pose_method": choice("pnp", "homography"),
    "image_topic": optional(topic),
    "dictionary": choice(*DICTIONARIES),
    "tolerances": tolerances.of_part("cameras"),
}
POSE_SOURCE = {
    **SENSOR,
    "position_sigma": _position_sigma,
    "angle_sigma": _angle_sigma,
    "flat": optional(flag),
}
VELOCITY_SOURCE = {**SENSOR, "sigma": within(1e-6, 1e6, "m/s"), "scale": _signed_factor}


def _camera(entry: Entry) -> dict[str, Any]:
    """Its detections are on a topic, or on /tf."""
    given = read_keys(entry, CAMERA)
    if given.get("tf_frame"):
        for key in given.keys() & {"topic", "image_topic"}:
            entry.mapping()[key].fail("a camera with a tf_frame reads /tf; remove one of the two")
        return given
    given = read_keys(entry, CAMERA, "topic")
    if given["topic"].rpartition("/")[2] == "tf":
        entry.mapping()["topic"].fail(
            "for a detector that publishes on /tf, replace `topic` with `tf_frame`: the optical "
            "frame that its markers hang under"
        )
    return given


OUTPUT = {
    "rate": _rate,
    "share_rate": _rate,
    "status_rate": _rate,
    "tf": choice("map_to_odom", "map_to_base", "none"),
    "odom_tf": flag,
    "odom_frame": optional(frame),
}
ROBOT = {
    "base_frame": frame,
    "imu": section(IMU),
    "odometry": section(ODOMETRY),
    "cameras": listed(_camera),
    "pose_sources": listed(section(POSE_SOURCE, "topic")),
    "velocity_sources": listed(section(VELOCITY_SOURCE, "topic")),
    "initial_pose": optional(section(INITIAL_POSE)),
    "pose_topic": optional(topic),
    "method": choice("default", "paper"),
    "planar": flag,
    "fault_detection": flag,
    "gate_probability": within(0.5, 0.999999999, "", "it looks like a percentage: write 0.999"),
    "max_delay": within(0, 10, "s", "it looks like milliseconds: write seconds"),
    "paper_initial_variance": within(1e-12, 1e6, ""),
    "output": section(OUTPUT),
}
