"""Every key of a marker, an anchor, the datum and a robot, with its reader.

A source has its own. The ranges are wide: they catch a wrong unit or sign, not an unusual robot.
"""

from __future__ import annotations

from lie_ekf_core.settings import tolerances
from lie_ekf_core.settings.sensor import SENSOR
from lie_ekf_core.settings.tags import FAMILIES
from lie_ekf_core.settings.values import (
    angle,
    angle_sigma,
    choice,
    each_axis,
    flag,
    frame,
    length,
    marker_size,
    name,
    optional,
    pair,
    position_sigma,
    section,
    signed_factor,
    topic,
    vector,
    whole,
    within,
)

_rate = within(0.01, 1000, "Hz")
_noise = within(1e-9, 100, "")
_walk = within(0, 100, "")

IN_WORLD = {"xyz": vector(within(-1e8, 1e8, "m")), "rpy": vector(angle)}
TAG = {"family": optional(choice(*FAMILIES)), "id": whole, "frame": optional(frame)}
MARKER = {
    "size": marker_size,
    "robot": optional(name),
    "tolerances": tolerances.of_part("markers"),
    **TAG,
}
CARRIED_MARKER = {**MARKER, "tolerances": tolerances.of_part("carried_markers")}
ANCHOR = {"xyz": IN_WORLD["xyz"], "robot": optional(name)}
DATUM = {
    "latitude": within(-90, 90, "degrees", "the latitude and the longitude may be swapped"),
    "longitude": within(-180, 360, "degrees"),
    "altitude": optional(within(-12_000, 12_000, "m")),
    "yaw": angle,
}
INITIAL_POSE = {**IN_WORLD, "position_sigma": position_sigma, "angle_sigma": angle_sigma}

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
    "gyro_scale": signed_factor,
    "accel_scale": signed_factor,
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
    "scale": signed_factor,
    "pivot": pair(length(-5, 5)),
    "axis_scales": vector(within(-100, 100, "")),
    "from_pose": flag,
    "tolerances": tolerances.of_part("odometry"),
}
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
    "initial_pose": optional(section(INITIAL_POSE)),
    "pose_topic": optional(topic),
    "method": choice("default", "paper"),
    "planar": flag,
    "fault_detection": flag,
    "gate_probability": within(0.5, 0.999999999, "", "it looks like a percentage: write 0.999"),
    "max_delay": within(0, 10, "s", "it looks like milliseconds: write seconds"),
    "paper_initial_variance": within(1e-12, 1e6, ""),
    "output": section(OUTPUT),
    "remember": flag,
    "resume_after_reboot": flag,
    "body_size": vector(length(0.01, 30)),
}
