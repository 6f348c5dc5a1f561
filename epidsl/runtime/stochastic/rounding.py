"""Events among whole numbers."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from epidsl.errors import SimulationError
from epidsl.runtime.events import Events
from epidsl.runtime.spec import Statement

_MOST_SEARCHED = 10


class WholeEvents(Events):
    def _apply(self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray) -> bool:
        fields = [field for field in self._spec.event_targets if field.buffer == "state"]
        before = [y[field.place].reshape(field.size, -1).sum(axis=1) for field in fields]
        changes_parameters = super()._apply(event, t, y, fired)
        if not fields:
            return changes_parameters
        stages = [y[field.place].reshape(field.size, -1) for field in fields]
        old = np.concatenate(before)
        changes = np.concatenate([block.sum(axis=1) for block in stages]) - old
        cells = [(field, cell) for field in fields for cell in range(field.size)]
        by_level = [(field.axes, cell) for field, cell in cells]
        noise = 1e-9 + 1e-14 * max(old.max(), abs(changes).max())
        new = old + rounded(changes, [by_level, [field for field, _ in cells]], noise)
        for field, cell in (cells[k] for k in np.flatnonzero(new < 0)[:1]):
            raise SimulationError(
                f"the event {event.describe()} takes `{field.label(cell)}` below zero at "
                f"{self._spec.moment(t)}; limit what it takes with `min`"
            )
        for block, totals in zip(
            stages, np.split(new, np.cumsum([*map(len, stages)])), strict=False
        ):
            block[:] = _shared_out(block, totals)
        return changes_parameters


def rounded(
    changes: np.ndarray, groupings: Sequence[Sequence[Hashable]], noise: float
) -> np.ndarray:
    """Whole changes, which add up to 0 wherever the changes did.

    Such sets are looked for among equal changes first, as in a plain transfer, then group by group,
    and last of all in the whole.
    """
    result = np.round(changes)
    unsettled = set(np.flatnonzero(abs(changes - result) > noise).tolist())
    sizes = np.round(abs(changes) / (100 * noise)).tolist()
    pairs = ([*zip(grouping, sizes, strict=True)] for grouping in groupings)
    for grouping in (*pairs, *groupings, sizes, [None] * len(changes)):
        groups: dict[Hashable, list[int]] = defaultdict(list)
        for k in sorted(unsettled):
            groups[grouping[k]].append(k)
        for members in groups.values():
            for subset in _balanced(changes, members, noise):
                total = np.round(changes[subset].sum(keepdims=True))
                result[subset] = _shared_out(changes[subset][None], total)[0]
                unsettled.difference_update(subset)
    return np.asarray(result)


def _balanced(changes: np.ndarray, members: list[int], noise: float) -> Iterator[list[int]]:
    """The smallest sets among some changes that add up to 0."""
    counts = range(2, len(members) + 1) if len(members) <= _MOST_SEARCHED else [len(members)]
    taken: set[int] = set()
    for subset in (list(s) for count in counts for s in itertools.combinations(members, count)):
        if taken.isdisjoint(subset) and abs(changes[subset].sum()) <= noise * len(subset):
            taken.update(subset)
            yield subset


def _shared_out(shares: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Rows of whole numbers with these totals, by largest remainders."""
    floors = np.floor(shares)
    ranks = np.argsort(np.argsort(floors - shares, axis=1, kind="stable"), axis=1)
    return np.asarray(floors + (ranks < (totals - floors.sum(axis=1))[:, None]))
