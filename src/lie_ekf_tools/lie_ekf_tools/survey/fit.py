"""Reweighted Gauss-Newton steps, from a rough layout to the robust solution."""

from __future__ import annotations

import numpy as np

from lie_ekf_core.arrays import Array
from lie_ekf_tools.drive.drive import Progress
from lie_ekf_tools.drive.solver import Block, NormalEquations
from lie_ekf_tools.drive.tables import groups
from lie_ekf_tools.survey import weights
from lie_ekf_tools.survey.motion import DISTANCE, ROWS, VELOCITY, WHEELS, motion_sigmas
from lie_ekf_tools.survey.parameters import ANGLE
from lie_ekf_tools.survey.placing import mend_orientations
from lie_ekf_tools.survey.problem import Problem
from lie_ekf_tools.survey.second_places import assign_places

_SLACKS = (0.2, 0.05, 0.015, 0.005)  # m by which poses may be off, at each of the first steps
_WHEEL_SLACK = 0.3  # of that, so that the IMU and the cameras can show where the wheels slipped
_MOST_STEPS = 20
_SLIPPING = 0.1  # of the wheels' weight
_SETTLED = 0.1  # of a parameter's sigma
_ANGLE_STEP = 0.1  # rad; a marker that is seen head-on has no slope to hold its tilt
_CLIPPED = 4.0  # sigmas, beyond which a residual says no more about the noise


class Fit:
    """After `settle`, the attributes describe the last step's linearization."""

    def __init__(self, problem: Problem, progress: Progress, steps: int = 0) -> None:
        self.problem, self._progress = problem, progress
        tracks = problem.tracks
        self._motion_sigma = np.concatenate([motion_sigmas(track) for track in tracks])
        robots = [problem.parameters.robots.index(track.robot.name) for track in tracks]
        self._robot = np.repeat(robots, [track.intervals for track in tracks])
        self._inflation = np.ones((len(problem.parameters.robots), ROWS))
        self._rng = np.random.default_rng(0)
        self.steps, self.settled = steps, False

    @property
    def slipping(self) -> Array:
        """For each interval of each track in turn."""
        return self._grip < _SLIPPING

    def approach(self) -> None:
        """From the first layout."""
        for slack in _SLACKS:
            self._step(slack)
        mend_orientations(self.problem, self.sightings.accepted)

    def refine(self) -> None:
        """After a marker got another place."""
        for _ in range(2):
            self._step(_SLACKS[-1])

    def trust_wheels(self) -> None:
        """Move to where the fit would be if no wheel could slip."""
        for slack in (*_SLACKS[1:], 0.0):
            self._step(slack, may_slip=False)

    def settle(self) -> None:
        previous = damping = np.zeros(len(self.problem.parameters.values))
        for _ in range(_MOST_STEPS):
            change = self._step(0.0, damping)
            variance = self.equations.covariance.diagonal()
            self.settled = bool((abs(change) < _SETTLED * np.sqrt(variance)).all())
            if self.settled:
                return
            # Where the cost curves more than Gauss-Newton sees, a parameter swings to and fro.
            swings = (change * previous < 0) & (2 * abs(change) > abs(previous))
            swings &= abs(change) > _SETTLED * np.sqrt(variance)
            damping, previous = np.where(swings, 3 * damping + 1 / variance, damping), change

    def _step(self, slack: float, damping: Array | float = 0.0, may_slip: bool = True) -> Array:
        problem, parameters = self.problem, self.problem.parameters
        self.steps += 1
        self._progress(f"fitting, step {self.steps}")
        for name in ("equations", "fixed_markers"):
            vars(self).pop(name, None)  # so that two steps never share the memory
        if not slack:
            assign_places(problem)
        comparison = problem.compare(problem.seen)
        weights.learn_corner_noise(problem, comparison)
        repeats = weights.count_repeats(problem.seen, comparison, problem)
        self.sightings = weights.weigh_sightings(problem.seen, comparison, repeats, slack)

        motion = problem.motion_block()
        sigma = self._motion_sigma * self._inflation[self._robot]
        sigma[:, WHEELS] = np.hypot(sigma[:, WHEELS], _WHEEL_SLACK * slack * may_slip)
        whitening = 1 / sigma
        self._grip = weights.trust_wheels((motion.residual * whitening)[:, WHEELS])
        if may_slip:
            whitening[:, WHEELS] *= np.sqrt(self._grip)[:, None]
        motion = motion.weighted(whitening)
        self.prior_sigma = weights.prior_sigma(parameters)
        self.fixed_markers, *others = problem.sighting_blocks(comparison, self.sightings.rows)
        self.misses_px, self.observers = comparison.residual, comparison.observer
        del comparison
        priors = problem.prior_block(self.prior_sigma)
        others += [problem.source_block(each, slack) for each in problem.observed]
        blocks = [motion, self.fixed_markers, *others, problem.floor_block(), priors]
        blocks.append(problem.standing_block())
        self.equations = NormalEquations(blocks, problem.order, problem.size)
        angles = np.zeros(len(parameters.values))
        angles[parameters.of_place(np.arange(len(parameters.places)))[:, ANGLE]] = _ANGLE_STEP**-2
        step = self.equations.step(damping=angles + damping)
        if may_slip and not slack:
            self._learn_motion_noise(blocks, step)
        problem.move(step)
        return step[-len(angles) :]

    def _learn_motion_noise(self, blocks: list[Block], step: Array) -> None:
        """The fit absorbs much of any noise, so compare with what it leaves of unit noise."""
        motion = blocks[0]
        noise = [self._rng.standard_normal(block.residual.shape) for block in blocks]

        def left(residual: Array, change: Array) -> Array:
            after = residual + np.einsum("nmc,nc->nm", motion.jacobian, change[motion.columns])
            squares = np.minimum(after**2, _CLIPPED**2)
            squares[:, VELOCITY] = squares[:, DISTANCE] = (
                squares[:, VELOCITY] + squares[:, DISTANCE]
            )
            return np.asarray(squares[:, : WHEELS.stop])

        real, unit = left(motion.residual, step), left(noise[0], self.equations.step(noise))
        for robot, rows in groups(self._robot):
            ratio = np.sqrt(real[rows].sum(axis=0) / unit[rows].sum(axis=0))
            inflation = self._inflation[robot, : WHEELS.stop]
            inflation[:] = np.maximum(inflation * ratio, 1)
