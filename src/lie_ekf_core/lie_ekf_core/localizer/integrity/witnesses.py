"""Which fixes the fault models hear: those of a few witnesses to how the body has moved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lie_ekf_core import kernel
from lie_ekf_core.models.fault_model import MOST_WITNESSES, Linearized
from lie_ekf_core.models.fault_witness import Slot, Testimony
from lie_ekf_core.models.imm import Observation, Transition

# A witness that has been silent this long (s) makes room for another, and then is forgotten.
_REPLACEABLE, _FORGOTTEN = 0.5, 5.0


class Witnesses:
    """A few at a time are enough, and each costs six states in every mode."""

    def __init__(self) -> None:
        self._twist = np.zeros(6)
        self.clear()

    def clear(self) -> None:
        """The filter's pose has been moved, so what was linearized there is void."""
        self._slots: list[Slot | None] = [None] * MOST_WITNESSES

    def extend(
        self, model: Linearized, heard: Sequence[Testimony], calm: bool
    ) -> tuple[Transition, list[Observation]]:
        """A record's transition with the witnesses' states, and the last word of each."""
        self._slots = [
            Slot(slot.last, False, False, slot.T_frame_body)
            if slot and model.record.stamp - slot.last.stamp < _FORGOTTEN
            else None
            for slot in self._slots
        ]
        if calm and self._slots[0] is not None:  # One is enough to raise a doubt.
            self._slots[1:] = [None] * (MOST_WITNESSES - 1)
        for testimony in {each.witness: each for each in heard}.values():
            self._place(testimony, 1 if calm else MOST_WITNESSES)
        slots, before, self._twist = self._slots[:], self._twist, model.twist
        while slots and slots[-1] is None:
            slots.pop()
        return kernel.with_witnesses(model, before, slots) if slots else (model.transition, [])

    def _place(self, testimony: Testimony, room: int) -> None:
        """In its witness's slot, or one that it may take over: a fixed one comes before a robot."""
        taken = {index: slot for index, slot in enumerate(self._slots) if slot is not None}
        for index, slot in taken.items():
            if slot.last.witness == testimony.witness:
                self._slots[index] = Slot(testimony, False, True, slot.T_frame_body)
                return
        free = [index for index in range(room) if index not in taken]
        free += [i for i, slot in taken.items() if testimony.stamp - slot.last.stamp > _REPLACEABLE]
        free += [i for i, slot in taken.items() if testimony.fixed and not slot.last.fixed]
        if free:
            self._slots[free[0]] = Slot(testimony, True, True, np.eye(4))
