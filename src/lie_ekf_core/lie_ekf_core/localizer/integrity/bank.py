"""The bank of fault models. It hears witnesses at the delayed horizon, and judges the present."""

from __future__ import annotations

from collections import deque

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.kernel.imm import LEAST_PROBABILITY, Bank, Observation, Transition
from lie_ekf_core.localizer.integrity.blame import Blame
from lie_ekf_core.localizer.integrity.witnesses import Witnesses
from lie_ekf_core.models.fault_errors import Errors, errors_of
from lie_ekf_core.models.fault_model import CORE, Linearised, first_state, linearise
from lie_ekf_core.models.fault_modes import MODES, WELL, modes_over
from lie_ekf_core.models.fault_wheels import WheelModel
from lie_ekf_core.models.fault_witness import Speed, Testimony
from lie_ekf_core.models.record import Record

# While all is this likely to be well, witnesses change no verdict, and so many records may pass
# before the present bank takes them in.
_CALM, _STALE = 0.9, 10
# Should the horizon stall, the bank goes on without it after so many records.
_MOST_PENDING = 50


class FaultBank:
    """`present` is the bank at the horizon, run on through the records that witnesses have yet to
    speak about. A sudden fault shows there at once, as the IMU and the wheels part."""

    def __init__(self, robot: Robot, gravity: float, force: Array, blame: Blame) -> None:
        x, P = first_state(robot, force, gravity)
        probability = np.full(len(MODES), LEAST_PROBABILITY)
        probability[WELL] = 1.0
        self.present = Bank(
            np.tile(x, (len(MODES), 1)), np.tile(P, (len(MODES), 1, 1)), probability
        )
        self._robot, self._delayed, self._since_resync = robot, self.present, 0
        self._pending: deque[tuple[Linearised, list[Observation]]] = deque()
        self._wheels, self._witnesses = WheelModel(), Witnesses()
        self._blame, self._just_heard = blame, False
        self._heard: list[Testimony | Speed] = []

    def hear(self, testimony: Testimony | Speed) -> None:
        """Keep a fix for the record that it falls in."""
        self._heard.append(testimony)

    def forget_witnesses(self) -> None:
        """The filter's pose has been moved."""
        self._heard.clear()
        self._witnesses.clear()

    def add(self, record: Record, horizon: float) -> Errors | None:
        """Gives the errors in the newest record. Fixes up to the `horizon` have been heard."""
        pending = self._pending
        while pending and (pending[0][0].record.stamp <= horizon or len(pending) > _MOST_PENDING):
            self._advance_delayed(*pending.popleft())
        calm = min(self.present.probability[WELL], self._delayed.probability[WELL]) > _CALM
        if self._since_resync > (_STALE if calm else 0):
            self.present, self._since_resync = self._delayed, 0
            for model, wheels in pending:
                self.present = _step(self.present, model.record, model.transition, wheels)
        model = linearise(
            record, self.present.probability.dot(self.present.x[:, :CORE]), self._robot.imu
        )
        pending.append((model, wheels := self._wheels.observations(model)))
        self.present = _step(self.present, record, model.transition, wheels)
        return _errors(self.present, self._robot, record)

    def _advance_delayed(self, model: Linearised, wheels: list[Observation]) -> None:
        record, heard = model.record, self._heard
        self._heard = [each for each in heard if each.stamp > record.stamp]
        due = [each for each in heard if -2 * record.dt < each.stamp - record.stamp <= 0]
        if self._just_heard and self._delayed.probability[WELL] > _CALM:
            due = []  # Every other record is enough to raise a doubt, at half the cost.
        self._just_heard = bool(due)
        transition, witnessed = self._witnesses.extend(model, due)
        if (more := len(transition.F) - self._delayed.x.shape[1]) > 0:
            x, P, probability = self._delayed
            rows = ((0, 0), (0, more))
            self._delayed = Bank(np.pad(x, rows), np.pad(P, (*rows, (0, more))), probability)
        self._delayed = _step(self._delayed, record, transition, wheels + witnessed)
        self._since_resync += bool(witnessed or self._since_resync)
        if (errors := _errors(self._delayed, self._robot, record)) is not None:
            self._blame.note(errors, record)


def _errors(bank: Bank, robot: Robot, record: Record) -> Errors | None:
    rate = record.turn[2] / record.dt * record.inertial
    return errors_of(bank, robot, rate, record.wheels.twist[0] if record.wheels else 0.0)


def _step(bank: Bank, record: Record, transition: Transition, seen: list[Observation]) -> Bank:
    return Bank(*kernel.imm_step(bank, modes_over(round(record.dt, 2)), transition, seen))
