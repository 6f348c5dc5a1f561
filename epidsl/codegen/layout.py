"""Where each compartment, parameter and let lies in the flat buffers that kernels take."""

from __future__ import annotations

from typing import NamedTuple

from epidsl.semantics.model import Model, Varies


class Slot(NamedTuple):
    buffer: str
    start: int
    axes: tuple[str, ...]


class Layout:
    """`param` holds all that is fixed during a run, and `let` all that is derived as it goes."""

    def __init__(self, model: Model) -> None:
        self.slots: dict[str, Slot] = {}
        self.sizes = {"state": 0, "param": 0, "let": 0}
        for name in (*model.compartments, *model.quantities):
            if name in model.compartments:
                buffer = "state"
            else:
                buffer = "param" if model.varies[name] == Varies.NEVER else "let"
            self.slots[name] = Slot(buffer, self.sizes[buffer], model.axes_of(name))
            self.sizes[buffer] += model.size(model.axes_of(name))

    def unknown_start(self, name: str) -> int:
        """Matrices have a row and a column for each state, and then for each let."""
        slot = self.slots[name]
        return slot.start + (self.sizes["state"] if slot.buffer == "let" else 0)
