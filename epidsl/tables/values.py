"""A parameter's values, and one way in which a table might be read to give them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple


class Values(NamedTuple):
    """All the values in C order or, with `cells`, those at these places; the rest are 0."""

    values: Sequence[float]
    cells: Sequence[int] | None = None

    def not_zero(self) -> dict[int, float]:
        cells = range(len(self.values)) if self.cells is None else self.cells
        return {cell: value for cell, value in zip(cells, self.values, strict=True) if value}


class Reading(NamedTuple):
    description: str
    plausibility: float
    """If no reading fits, the most plausible one's error is shown.

    It is about the share of the labels that are levels.
    """
    read: Callable[[], Values]
