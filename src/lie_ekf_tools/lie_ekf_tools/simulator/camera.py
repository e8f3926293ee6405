"""Detections, delivered late: four noisy corners, or the pose that ros2_aruco solves from them."""

from __future__ import annotations

import math
from typing import Any

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from lie_ekf_core.arrays import Array
from lie_ekf_core.groups.poses import to_xyz_quat
from lie_ekf_core.measurements import Detections, Transform, Transforms
from lie_ekf_tools.simulator.scenario import Scenario
from lie_ekf_tools.simulator.sensors import START, Event, Sensor
from lie_ekf_tools.simulator.site import FOCAL_PX, PlacedCamera, Site

IMAGE = np.array([640.0, 480.0])
K = np.array([[FOCAL_PX, 0, IMAGE[0] / 2], [0, FOCAL_PX, IMAGE[1] / 2], [0, 0, 1]])
_UNIT_CORNERS = np.array([[-1, 1, 0], [1, 1, 0], [1, -1, 0], [-1, -1, 0]]) / 2
_MIN_SIDE_PX = 12.0  # below this its cells can't be read
_MIN_DEPTH = 0.05  # m
_MIN_FACING = math.cos(math.radians(75))
_GLARE_SHARE = 0.3
_REACH = 4.0  # m along the floor, beyond which a ceiling marker is surely out of view
_JOINT_LATENCY = 0.02
FAMILY = "tag36h11"


def _panned(plan: Scenario, camera: PlacedCamera, t: Array) -> Array:
    """The joint's turn at each time, in the base's frame, about the camera's nominal position."""
    angles = plan.pan * np.sin(2 * math.pi * t / plan.pan_period)
    T = np.tile(np.eye(4), (len(t), 1, 1))
    T[:, :3, :3] = Rotation.from_rotvec(np.outer(angles, (0, 0, 1))).as_matrix()
    T[:, :3, 3] = camera.placement.xyz - T[:, :3, :3] @ camera.placement.xyz
    return T


class JointSensor(Sensor):
    """What /tf says of a panning camera. The errors of its mount turn with it, unreported."""

    def __init__(self, site: Site, camera: PlacedCamera, rng: np.random.Generator) -> None:
        super().__init__(site, camera.robot, site.scenario.joint_rate, rng)
        self._camera = camera

    def _sample(self, t: Array) -> list[Event]:
        camera, base = self._camera, f"{self._robot}/base_link"
        poses = map(to_xyz_quat, _panned(self._plan, camera, t) @ camera.placement.T)
        return [
            (
                stamp + _JOINT_LATENCY,
                self._robot,
                Transforms([Transform(stamp, base, camera.frame, pose)]),
            )
            for stamp, pose in zip((START + t).tolist(), poses, strict=True)
        ]


class CameraSensor(Sensor):
    """A 640x480 pinhole camera with its detector. It is silent when it sees nothing."""

    def __init__(
        self, site: Site, camera: PlacedCamera, rng: np.random.Generator, corners: bool = False
    ) -> None:
        super().__init__(site, camera.robot, site.scenario.camera_rate, rng)
        self._gives_corners = corners
        self._camera, self._errors = camera, self._built.cameras[camera.topic]
        self._T_base_camera = self._errors.mount.applied_to(camera.placement.T)
        self._focal_px = FOCAL_PX * (1 + self._errors.focal_length)
        self._corners = _UNIT_CORNERS * camera.marker_size
        self._T_parent_marker = {
            i: site.built.markers[i].applied_to(site.markers[i].placement.T) for i in camera.targets
        }
        self._last_received = 0.0

    def _sample(self, t: Array) -> list[Event]:
        camera, delay = self._camera, self._errors.delay
        # Latency counts from a late stamp, since nothing arrives before it is stamped.
        # A detector handles its images in turn, so they arrive in order.
        received = np.maximum(
            t + max(delay, 0) + self._rng.uniform(*self._plan.latency, len(t)), self._last_received
        )
        received = np.maximum.accumulate(received)
        self._last_received = received[-1]

        blind = self._plan.suffers(self._robot, t, "silent", "no_cameras", "carry")
        if camera.name == "up":
            blind |= self._plan.suffers(self._robot, t, "no_ceiling")
        T_base_camera = self._T_base_camera
        if self._plan.pan:
            T_base_camera = _panned(self._plan, camera, t) @ T_base_camera
        T_site_camera = self._motion.poses(t) @ T_base_camera
        T_camera_site = np.linalg.inv(T_site_camera)
        found: dict[int, tuple[list[int], list[Any]]] = {}
        for marker_id, T_marker in self._T_parent_marker.items():
            marker = self._site.markers[marker_id]
            if carrier := marker.robot:
                T_marker = self._site.motions[carrier].poses(t) @ T_marker
            elif self._out_of_reach(T_site_camera, T_marker, marker.size):
                continue
            T_camera_marker = T_camera_site @ T_marker
            pixels, visible = self._project(T_camera_marker, marker.size)
            images = np.flatnonzero(visible & ~blind)
            if not len(images):
                continue
            if self._site.builder.flaws.corner_px:
                pixels += self._site.builder.corner_error(camera.topic, marker_id, T_camera_marker)
            ids, poses = self._ids(marker_id, t[images]), self._solve(pixels[images], t[images])
            for image, seen_id, pose in zip(images.tolist(), ids, poses, strict=True):
                found.setdefault(image, ([], []))[0].append(seen_id)
                found[image][1].append(pose)
        stamps, arrivals = (START + t + delay).tolist(), (START + received).tolist()
        return [
            (arrivals[i], self._robot, self._detections(stamps[i], *found[i]))
            for i in sorted(found)
        ]

    def _detections(self, stamp: float, ids: list[int], shapes: list[Any]) -> Detections:
        frame, topic = self._camera.frame, self._camera.topic
        if self._gives_corners:
            return Detections(stamp, frame, topic, ids, (), [FAMILY] * len(ids), shapes)
        return Detections(stamp, frame, topic, ids, shapes)

    def _out_of_reach(self, T_site_camera: Array, T_site_marker: Array, size: float) -> bool:
        """A cheap test, for a site with many markers."""
        # At the image's edge, a marker looks larger than its distance suggests.
        reach = _REACH if self._camera.name == "up" else 1.5 * size * self._focal_px / _MIN_SIDE_PX
        away = np.abs(T_site_camera[:, :2, 3] - T_site_marker[:2, 3]).max(axis=1)
        return bool(away.min() > reach)

    def _project(self, T_camera_marker: Array, size: float) -> tuple[Array, Array]:
        """The corners' pixels, (n, 4, 2), and whether a detector would find the marker."""
        R, p = T_camera_marker[:, :3, :3], T_camera_marker[:, :3, 3]
        points = (_UNIT_CORNERS * size) @ R.transpose(0, 2, 1) + p[:, None]
        pixels = self._focal_px * points[..., :2] / np.maximum(points[..., 2:], 1e-6) + IMAGE / 2
        sides = np.linalg.norm(pixels - np.roll(pixels, 1, axis=1), axis=2)
        visible = (
            (points[..., 2] > _MIN_DEPTH).all(axis=1)
            & ((pixels > 0) & (pixels < IMAGE)).all(axis=(1, 2))
            & (sides.min(axis=1) > _MIN_SIDE_PX)
            & (-(R[:, :, 2] * p).sum(axis=1) > _MIN_FACING * np.linalg.norm(p, axis=1))
        )
        return pixels, visible

    def _solve(self, pixels: Array, t: Array) -> list[Any]:
        plan, rng = self._plan, self._rng
        glare = plan.amount(self._robot, t, "glare") * (rng.random(len(t)) < _GLARE_SHARE)
        sigma = plan.corner_sigma_px * np.maximum(glare, 1)
        noisy = pixels + sigma[:, None, None] * rng.standard_normal(pixels.shape)
        flip = rng.random(len(t)) < plan.amount(self._robot, t, "flips")
        if self._gives_corners:
            centres = noisy.mean(axis=1, keepdims=True)
            return list((centres + (noisy - centres) / (1 + self._errors.range_scale)).tolist())
        solved = np.array([cv2.solvePnP(self._corners, image, K, None)[1:] for image in noisy])
        R, p = Rotation.from_rotvec(solved[:, 0, :, 0]).as_matrix(), solved[:, 1, :, 0]
        # Small, far markers flip by themselves. These are on top: the face mirrored in the plane
        # across the line of sight, which gives nearly the same picture.
        sight = (p / np.linalg.norm(p, axis=1, keepdims=True))[flip]
        R[flip] = (np.eye(3) - 2 * sight[:, :, None] * sight[:, None]) @ R[flip] * (1, 1, -1)
        p = p * (1 + self._errors.range_scale)
        poses: list[list[float]] = np.hstack([p, Rotation.from_matrix(R).as_quat()]).tolist()
        return poses

    def _ids(self, marker_id: int, t: Array) -> list[int]:
        """A wrong id is another of the map's, since an unknown one does no harm."""
        ids = [marker_id] * len(t)
        wrong = self._rng.random(len(t)) < self._plan.amount(self._robot, t, "wrong_ids")
        for index in np.flatnonzero(wrong):
            others = [other for other in self._site.markers if other != marker_id]
            ids[index] = others[self._rng.integers(len(others))]
        return ids
