"""The bank of fault models. It hears witnesses at the delayed horizon, and judges the present."""

from __future__ import annotations

from collections import deque
from functools import cache

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.arrays import Array
from lie_ekf_core.fleet import Robot
from lie_ekf_core.kernel.imm import LEAST_PROBABILITY
from lie_ekf_core.localizer.integrity.blame import Blame
from lie_ekf_core.localizer.integrity.witnesses import Witnesses
from lie_ekf_core.models import fault_wheels
from lie_ekf_core.models.fault_errors import Errors, errors_of
from lie_ekf_core.models.fault_model import CORE, Linearized, first_state
from lie_ekf_core.models.fault_modes import MODES, WELL, modes_over
from lie_ekf_core.models.fault_witness import Testimony
from lie_ekf_core.models.imm import Bank, Modes, Observation, Transition
from lie_ekf_core.models.inertial import ImuNoise
from lie_ekf_core.models.preintegration import Preintegrated
from lie_ekf_core.models.record import Record

# While all is this likely to be well, witnesses change no verdict, and so many records may pass
# before the present bank takes them in.
_CALM, _STALE = 0.9, 10
# Up to this sum of misfits, no fault mode can have overtaken the one in which all is well.
_SUSPECT = 3.0
# Should the horizon stall, the bank goes on without it after so many records.
_MOST_PENDING = 50


class FaultBank:
    """The present bank is that at the horizon, run on through the records that witnesses have yet
    to speak about. A sudden fault shows there at once, as the IMU and the wheels part.

    While all is calm, the present bank is its first mode alone, which watches for a misfit.
    """

    def __init__(self, robot: Robot, noise: ImuNoise, force: Array, blame: Blame) -> None:
        x, P = first_state(robot, force, noise.gravity)
        probability = np.full(len(MODES), LEAST_PROBABILITY)
        probability[WELL] = 1.0
        self._delayed = Bank(
            np.tile(x, (len(MODES), 1)), np.tile(P, (len(MODES), 1, 1)), probability
        )
        self._present, self._stale, self._misfit = self._delayed, 0, 0.0
        self._robot, self._noise, self._blame = robot, noise, blame
        self._memory, self._witnesses = np.zeros(fault_wheels.MEMORY), Witnesses()
        self._pending: deque[tuple[Record, Linearized, list[Observation]]] = deque()
        self._heard: list[Testimony] = []
        self._delayed_memory, self._calm = self._memory.copy(), True

    def hear(self, testimony: Testimony) -> None:
        """Keep a fix for the record that it falls in."""
        self._heard.append(testimony)

    def forget_witnesses(self) -> None:
        """The filter's pose has been moved."""
        self._heard.clear()
        self._witnesses.clear()

    def add(self, record: Record, horizon: float) -> Errors | None:
        """Gives the errors in the newest record. Fixes up to the `horizon` have been heard."""
        pending = self._pending
        while pending and (pending[0][0].end <= horizon or len(pending) > _MOST_PENDING):
            self._advance_delayed(pending.popleft()[0])
        calm = self._calm and self._misfit < _SUSPECT and self._present.probability[WELL] > _CALM
        if self._stale > (_STALE if calm else 0) or calm != (len(self._present.x) == 1):
            self._catch_up(calm)
        model, wheels = kernel.fault_model(record, _mean(self._present), self._noise, self._memory)
        pending.append((Record(*record[:2], record.motion[:], *record[3:5]), model, wheels))
        self._present, misfit = _step(self._present, model.record, model.transition, wheels)
        self._misfit = min(max(self._misfit + misfit, 0.0), 2 * _SUSPECT)
        if calm and self._misfit < _SUSPECT:
            return None
        if calm:
            self._catch_up(False)
        return _errors(self._present, self._robot, model.record)

    def _catch_up(self, calm: bool) -> None:
        x, P, probability = self._delayed
        modes = slice(1 if calm else len(MODES))
        bank = Bank(
            x[modes, :CORE].copy(),
            P[modes, :CORE, :CORE].copy(),
            np.ones(1) if calm else probability,
        )
        for _, model, wheels in self._pending:
            bank, _ = _step(bank, model.record, model.transition, wheels)
        self._present, self._stale = bank, 0

    def _advance_delayed(self, raw: Record) -> None:
        model, wheels = kernel.fault_model(
            raw, _mean(self._delayed), self._noise, self._delayed_memory
        )
        record, heard = model.record, self._heard
        self._heard = [each for each in heard if each.stamp > record.stamp]
        due = [each for each in heard if -2 * record.dt < each.stamp - record.stamp <= 0]
        transition, witnessed = self._witnesses.extend(model, due, self._calm)
        bank = _resized(self._delayed, len(transition.F))
        self._delayed, _ = _step(bank, record, transition, wheels + witnessed)
        self._stale += bool(witnessed or self._stale or len(self._present.x) == 1)
        if (errors := _errors(self._delayed, self._robot, record)) is not None:
            self._blame.note(errors, record)
        self._calm = errors is None and self._delayed.probability[WELL] > _CALM


def _mean(bank: Bank) -> Array:
    return bank.x[0, :CORE] if len(bank.x) == 1 else bank.probability.dot(bank.x)[:CORE]


def _resized(bank: Bank, size: int) -> Bank:
    """Witnesses' states come and go at the end."""
    x, P, probability = bank
    if (more := size - x.shape[1]) > 0:
        return Bank(
            np.pad(x, ((0, 0), (0, more))), np.pad(P, ((0, 0), (0, more), (0, more))), probability
        )
    return Bank(x[:, :size].copy(), P[:, :size, :size].copy(), probability) if more else bank


def _errors(bank: Bank, robot: Robot, record: Preintegrated) -> Errors | None:
    rate = record.turn[2] / record.dt * record.inertial
    return errors_of(bank, robot, rate, record.wheels.twist[0] if record.wheels else 0.0)


@cache
def _modes(dt: float, count: int) -> Modes:
    switch, *rows = modes_over(dt)
    return Modes(switch[:count, :count].copy(), *(each[:count] for each in rows))


def _step(
    bank: Bank, record: Preintegrated, transition: Transition, seen: list[Observation]
) -> tuple[Bank, float]:
    x, P, probability, misfit = kernel.imm_step(
        bank, _modes(round(record.dt, 2), len(bank.x)), transition, seen
    )
    return Bank(x, P, probability), misfit
