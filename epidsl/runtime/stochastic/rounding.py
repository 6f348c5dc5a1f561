"""Events among whole numbers."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from epidsl.errors import SimulationError
from epidsl.runtime.events import Events
from epidsl.runtime.spec import Field, Statement

_MOST_SEARCHED = 10


class WholeEvents(Events):
    def _apply(self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray) -> bool:
        fields = [field for field in self._spec.event_targets if field.buffer == "state"]
        if not fields:
            return super()._apply(event, t, y, fired)
        old, nearby = _totals(fields, y), self._changes_nearby(event, t, y, fired, fields)
        changes_parameters = super()._apply(event, t, y, fired)
        changes = _totals(fields, y) - old
        cells = [(field, cell) for field in fields for cell in range(field.size)]
        groupings: list[list[Hashable]] = [
            [(field.axes, cell) for field, cell in cells],
            [field for field, _ in cells],
        ]
        noise = 1e-9 + 1e-14 * max(old.max(), abs(changes).max())
        new = old + rounded(changes, nearby, groupings, noise)
        for field, cell in (cells[k] for k in np.flatnonzero(new < 0)[:1]):
            raise SimulationError(
                f"the event {event.describe()} takes `{field.label(cell)}` below zero at "
                f"{self._spec.moment(t)}; limit what it takes with `min`"
            )
        ends = np.cumsum([field.size for field in fields])
        for field, totals in zip(fields, np.split(new, ends[:-1]), strict=True):
            y[field.place] = _shared_out(y[field.place].reshape(field.size, -1), totals).ravel()
        return changes_parameters

    def _changes_nearby(
        self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray, fields: list[Field]
    ) -> np.ndarray:
        """What it would do to a slightly different state, where nothing balances by luck."""
        system, other = self._system, y * (1 + 0.01 * np.sin(np.arange(1.0, len(y) + 1) ** 2))
        assert system.events is not None
        lets = system.let_values(t, other, self.p)
        entries = system.events.entries(t, other, self.p, lets, event.number, fired.astype(float))
        totals = []
        for field in fields:
            own = entries.select(entries.rows == self._spec.event_targets.index(field))
            totals.append(_totals([field], other))
            totals[-1][own.columns] = own.values
        changes: np.ndarray = np.concatenate(totals) - _totals(fields, other)
        return np.where(np.isfinite(changes), changes, 0.0)


def _totals(fields: list[Field], y: np.ndarray) -> np.ndarray:
    return np.concatenate([field.totals(y[field.place]).ravel() for field in fields])


def rounded(
    changes: np.ndarray, nearby: np.ndarray, groupings: Sequence[Sequence[Hashable]], noise: float
) -> np.ndarray:
    """Whole changes, which add up to 0 in each set of them that did.

    Sets that also balance `nearby` come first. They are looked for among changes of equal size, as
    in a plain transfer, then group by group, and last in the whole.
    """
    result = np.round(changes)
    if (abs(changes - result) <= noise).all():
        return np.asarray(result)
    unsettled = set(np.flatnonzero(abs(changes) > noise).tolist())
    for sums in (np.column_stack([changes, nearby]), changes[:, None]):
        sizes = np.round(abs(sums[:, -1]) / (100 * noise)).tolist()
        pairs = ([*zip(grouping, sizes, strict=True)] for grouping in groupings)
        for grouping in (*pairs, sizes, *groupings, [None] * len(changes)):
            groups: dict[Hashable, list[int]] = defaultdict(list)
            for k in sorted(unsettled):
                groups[grouping[k]].append(k)
            for subset in (
                s for members in groups.values() for s in _balanced(sums, members, noise)
            ):
                result[subset] = _shared_out(changes[subset][None], np.zeros(1))[0]
                unsettled.difference_update(subset)
    return np.asarray(result)


def _balanced(sums: np.ndarray, members: list[int], noise: float) -> Iterator[list[int]]:
    """The smallest sets of these rows that add up to 0."""
    counts = range(2, len(members) + 1) if len(members) <= _MOST_SEARCHED else [len(members)]
    taken: set[int] = set()
    for subset in (list(s) for count in counts for s in itertools.combinations(members, count)):
        if taken.isdisjoint(subset) and abs(sums[subset].sum(axis=0)).max() <= noise * len(subset):
            taken.update(subset)
            yield subset


def _shared_out(shares: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Rows of whole numbers with these totals, by largest remainders."""
    floors = np.floor(shares)
    ranks = np.argsort(np.argsort(floors - shares, axis=1, kind="stable"), axis=1)
    return np.asarray(floors + (ranks < (totals - floors.sum(axis=1))[:, None]))
