"""What fixes tell the fault modes: how the body has moved, by something other than itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lie_ekf_core.arrays import Array, identity
from lie_ekf_core.groups import SE3
from lie_ekf_core.kernel.imm import Observation, Transition
from lie_ekf_core.models import fault_witness
from lie_ekf_core.models.fault_model import CORE, MOST_WITNESSES, VELOCITY, Linearised
from lie_ekf_core.models.fault_witness import Speed, Testimony

# A witness that has been silent this long (s) makes room for another, and then is forgotten.
_REPLACEABLE, _FORGOTTEN = 0.5, 5.0


@dataclass(slots=True)
class _Slot:
    """Six states are the body's pose by this witness, as a tangent at `T_frame_body`; or three
    are a velocity source's offset."""

    last: Testimony | Speed
    new: bool = True
    T_frame_body: Array | None = None


class Witnesses:
    """A few at a time are enough, and each costs six states in every mode."""

    def __init__(self) -> None:
        self._slots: list[_Slot | None] = [None] * MOST_WITNESSES
        self._twist = np.zeros(6)

    def clear(self) -> None:
        """The filter's pose has been moved, so what was linearised there is void."""
        self._slots = [None] * MOST_WITNESSES

    def extend(
        self, model: Linearised, heard: Sequence[Testimony | Speed]
    ) -> tuple[Transition, list[Observation]]:
        """A record's transition with the witnesses' states, and the last word of each."""
        stamp, slots = model.record.stamp, self._slots
        spoke = {self._place(each) for each in heard}
        slots[:] = [s if s and stamp - s.last.stamp < _FORGOTTEN else None for s in slots]
        change, self._twist = model.twist - self._twist, model.twist
        change[3:] = model.end[VELOCITY] - model.about[VELOCITY]
        observations: list[Observation] = []
        used = [(index, slot) for index, slot in enumerate(slots) if slot is not None]
        if not used:
            return model.transition, observations
        size = CORE + 6 * used[-1][0] + 6
        F, shift, Q = np.zeros((size, size)), np.zeros(size), np.zeros((size, size))
        F[:CORE, :CORE], shift[:CORE], Q[:CORE, :CORE] = model.transition
        Ad, expected = SE3.Ad(SE3.inverse(model.T_start_end)), model.moved.dot(model.about)
        moving = []
        for index, slot in used:
            span = slice(CORE + 6 * index, CORE + 6 * index + 6)
            if isinstance(slot.last, Speed):
                F[span, span] = identity(6) * (not slot.new)
                Q[span, span] = fault_witness.offset_noise(change)
            elif slot.T_frame_body is not None:
                F[span, span], F[span, :CORE], shift[span] = Ad, model.moved, -expected
                Q[span, span] = fault_witness.pose_noise(model, change, slot.last)
                slot.T_frame_body = slot.T_frame_body.dot(model.T_start_end)
                moving.append(span)
            if slot.new:
                Q[span, span], slot.new = fault_witness.UNKNOWN, False
            if index not in spoke:
                continue
            if isinstance(slot.last, Speed):
                observations.append(fault_witness.of_speed(model, change, slot.last, span))
            else:
                T_frame_body, observation = fault_witness.of_pose(model, change, slot.last, span)
                if slot.T_frame_body is not None:  # The tangent moves to where the fix was linear.
                    shift[span] += SE3.log(SE3.inverse(T_frame_body).dot(slot.T_frame_body))
                slot.T_frame_body = T_frame_body
                observations.append(observation)
        fault_witness.add_force_noise(Q, model.record, moving)
        return Transition(F, shift, Q), observations

    def _place(self, testimony: Testimony | Speed) -> int | None:
        """Its witness's slot, or one that it may take over: a fixed one comes before a teammate."""
        taken = {index: slot for index, slot in enumerate(self._slots) if slot is not None}
        for index, slot in taken.items():
            if slot.last.witness == testimony.witness:
                slot.last = testimony
                return index
        free = [index for index in range(MOST_WITNESSES) if index not in taken]
        free += [i for i, slot in taken.items() if testimony.stamp - slot.last.stamp > _REPLACEABLE]
        free += [i for i, slot in taken.items() if testimony.fixed and not slot.last.fixed]
        if not free:
            return None
        self._slots[free[0]] = _Slot(testimony)
        return free[0]
