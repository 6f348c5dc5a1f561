"""Fires events. The solver pauses at each, and this changes its state and its parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import SimulationError
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.ode.request import Request

_SAME_TIME = 1e-15  # as a share of the time: 3 * 0.1 is 0.3
# Zeno behaviour: this many more firings than there are events, within this share of the run.
_MAX_WITHOUT_PROGRESS, _NO_PROGRESS = 1000, 1e-7

Epoch: TypeAlias = tuple[int, np.ndarray]
"""A row of output, and the values from then on of the parameters that events change."""


class Events:
    """The events of one run. `p` is the run's own, and is changed in place."""

    def __init__(self, request: Request, p: np.ndarray) -> None:
        system, times = request.system, request.times
        self._system, self._spec, self.p, self._times = system, system.spec, p, times
        self._earlier_p = request.earlier_p
        self.given = set(request.given)
        """With all that events have set."""
        self._has_fired: set[Statement] = set()
        self._true_at_start: list[Statement] = []
        self._first_spread: tuple[Statement, str] | None = None
        self.firings = 0
        self.first_negative: tuple[int, float] | None = None
        """The first state that an event took below zero, and when."""
        self._recent = (-math.inf, 0)
        self._starts, count = {}, 0
        for event in (event for event in self._spec.events if not event.is_timed):
            self._starts[event], count = count, count + event.size
        self.conditions = count
        self._lets = np.zeros(self._spec.let_size)
        self._done_until = np.nextafter(times[0] - _SAME_TIME * abs(times[0]), -math.inf)
        if self._earlier_p is not None:  # the run before has fired all that was due at its end
            self._done_until = _latest(times[0])
        self._plan()
        self._find_due()
        self._require_few_enough()

    def warn_of_missed(self, warn: Callable[[Code, str, str], None]) -> None:
        """Call it before any fires. A repeated event may well have begun earlier."""
        is_missed = (self._first <= self._done_until) & (self._period == 0)
        if self._earlier_p is not None and self._system.schedule:
            is_missed &= self._first != self._system.schedule.entries(self._earlier_p).values[::2]
        for k in np.flatnonzero(is_missed)[:1]:
            event, start = self._spec.events[self._owners[k]], self._spec.moment(self._times[0])
            warn(
                Code.EVENT_BEFORE_START,
                f"the event {event.describe()} never fires: it is before the start at {start}",
                "start earlier, or give its effect through `params` or `initial`",
            )

    def begin(self, y: np.ndarray, held: np.ndarray) -> float:
        """Fill in which conditions hold at the start, and give the time of the first pause."""
        t = float(self._times[0])
        truths = self.truths(t, y)
        held[:] = truths if self._earlier_p is None else self.truths(t, y, self._earlier_p)
        if self._earlier_p is None and truths.any():
            self._true_at_start = [
                event
                for event, first in self._starts.items()
                if (levels := truths[first:][: event.size]).any()
                if self._would_change(event, t, y, levels)
            ]
        return t if (truths > held).any() else self.next_time()

    def doubts(self) -> Iterator[tuple[Code, str, str]]:
        """The warnings that a finished run has earned."""
        for event in self._true_at_start:
            # On the state, one that fires later is plainly meant for that later crossing.
            if event not in self._has_fired or set(event.watches) <= {"t"}:
                start = self._times[0]
                yield (
                    Code.TRUE_AT_START,
                    f"the event {event.describe()} does not fire at the start, "
                    f"{self._spec.moment(start)}, where its condition is already true",
                    f"to fire there, add `and t > {start:.15g}`, or use `at` for a time",
                )
                break
        if self._first_spread:
            event, label = self._first_spread
            yield (
                Code.ADDED_TO_STAGES,
                f"the event {event.describe()} adds to `{label}`, and spreads them over its stages "
                "like those already there",
                "to start them in the first stage, mark them as in `E = E + new(100)`; "
                "to keep this, write a multiple, as in `E = 2 * E`",
            )

    def truths(self, t: float, y: np.ndarray, p: np.ndarray | None = None) -> np.ndarray:
        """Whether each `when` condition holds, by the same machine code that the solver asks."""
        tests, system, p = np.zeros(2 * self.conditions), self._system, self.p if p is None else p
        if system.triggers:
            if system.lets:
                system.lets.run_compiled(t, y, p, self._lets)
            system.triggers.run_compiled(t, y, p, self._lets, tests)
        return tests[::2]

    def next_time(self) -> float:
        """The time of the next `at` event in the run. One a hair from an output time is at it."""
        time = float(self._due.min(initial=math.inf))
        if time < math.inf:
            nearest = self._times[
                max(int(np.searchsorted(self._times, _latest(time), "right")) - 1, 0)
            ]
            time = float(nearest) if _latest(nearest) >= time else time
        return time if time <= self._times[-1] else math.inf

    def fire(self, t: float, y: np.ndarray, held: np.ndarray) -> bool:
        """Run all that is due at `t`, and all that it sets off. Says whether a parameter changed.

        `held` is whether each condition held just before, and is brought up to date.
        """
        has_changed = False
        while True:
            truths = self.truths(t, y)
            turned, held[:] = truths > held, truths
            due = self._due <= _latest(t)
            nominal = min(self.next_time(), _latest(t)) if due.any() else t
            if not (turned.any() or due.any()):
                return has_changed
            self._done_until, owners, changes_parameters = _latest(t), self._owners, False
            for event in self._spec.events:
                if event.is_timed:
                    fired = due[owners == event.number]
                else:
                    fired = turned[self._starts[event] :][: event.size]
                if fired.any():
                    self._count(event, t)
                    changes_parameters |= self._apply(event, nominal, y, fired)
            if changes_parameters:
                self._plan()
            self._find_due()
            has_changed |= changes_parameters

    def _plan(self) -> None:
        """Find the times of `at` events, which may follow parameters that another event sets."""
        schedule = self._system.schedule
        self._first = self._period = self._owners = np.empty(0)
        if schedule:
            entries = schedule.entries(self.p)
            self._owners = entries.rows[::2]
            self._first = entries.values[::2]
            self._period = entries.values[1::2]
            for number in self._owners[np.isnan(self._first) | ~(self._period >= 0)][:1]:
                event = self._spec.events[number].describe()
                raise SimulationError(f"the event {event} has no time, or a negative period")

    def _find_due(self) -> None:
        with np.errstate(all="ignore"):
            turns = np.maximum(np.floor((self._done_until - self._first) / self._period), 0)
            turns = np.where(self._period > 0, turns, 0.0)
            due = self._first + turns * self._period
            later = np.where(self._period > 0, self._first + (turns + 1) * self._period, math.inf)
        self._due = np.where(due > self._done_until, due, later)

    def _require_few_enough(self) -> None:
        repeats = (self._times[-1] - self._due) > limits.FIRINGS * self._period
        for number in self._owners[repeats & (self._period > 0)][:1]:
            raise self._too_many(self._spec.events[number])

    def _too_many(self, event: Statement) -> SimulationError:
        return SimulationError(
            f"events fire more than {limits.FIRINGS:,} times in this run, {event.describe()} among "
            "them; a change that is so frequent is better written as a flow"
        )

    def _count(self, event: Statement, t: float) -> None:
        self.firings += 1
        self._has_fired.add(event)
        if self.firings > limits.FIRINGS:
            raise self._too_many(event)
        if t > self._recent[0] + _NO_PROGRESS * (self._times[-1] - self._times[0]):
            self._recent = t, self.firings
        elif (
            self.firings
            > self._recent[1] + _MAX_WITHOUT_PROGRESS + len(self._due) + self.conditions
        ):
            raise SimulationError(
                f"the event {event.describe()} fires again and again at t = {t:.6g}; where two "
                "events undo each other, leave a gap between their thresholds"
            )

    def _effects(
        self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray
    ) -> Iterator[tuple[Field, np.ndarray, np.ndarray, np.ndarray | float]]:
        """Each target, with its levels, their values, and how many of those are new arrivals."""
        system, targets = self._system, self._spec.event_targets
        assert system.events is not None
        lets = system.let_values(t, y, self.p)
        entries = system.events.entries(t, y, self.p, lets, event.number, fired.astype(float))
        for row in np.unique(entries.rows[entries.rows < len(targets)]):
            chosen, enters = entries.rows == row, targets[row].name in event.enters
            arrivals = entries.values[entries.rows == len(targets) + row] if enters else 0.0
            yield targets[row], entries.columns[chosen], entries.values[chosen], arrivals

    def _would_change(self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray) -> bool:
        return any(
            (np.ravel(field.read(y if field.buffer == "state" else self.p))[cells] != values).any()
            for field, cells, values, _ in self._effects(event, t, y, fired)
        )

    def _apply(self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray) -> bool:
        changes_parameters = False
        for field, cells, values, arrivals in self._effects(event, t, y, fired):
            for k in np.flatnonzero(~np.isfinite(values))[:1]:
                label = field.label(cells[k])
                raise SimulationError(
                    f"the event {event.describe()} sets `{label}` to {values[k]} at t = {t:.6g}"
                )
            if field.buffer == "state":
                stages = y[field.place].reshape(field.size, -1)
                for cell in cells[(values < 0) & (stages[cells, 0] >= 0)][:1]:
                    self.first_negative = self.first_negative or (
                        field.start + cell * field.stages,
                        t,
                    )
                if field.name in event.spreads and not self._first_spread:
                    self._note_spread(event, field, stages[cells], cells, values)
                _set_totals(stages, cells, values - arrivals)
                stages[cells, 0] += arrivals
            else:
                self.p[field.start + cells] = values
                # The other levels of a formula still follow it.
                is_whole = field.value is not None or len(set(cells)) == field.size
                self.given.update([field.name] if is_whole else (field.start + cells).tolist())
                changes_parameters = True
        if changes_parameters:
            try:
                self._system.parameters.update(self.p, self.given)
            except ValueError as error:
                raise SimulationError(
                    f"after the event {event.describe()} at t = {t:.6g}, {error}"
                ) from None
        return changes_parameters

    def _note_spread(
        self, event: Statement, field: Field, old: np.ndarray, cells: np.ndarray, totals: np.ndarray
    ) -> None:
        for cell in cells[(totals > old.sum(axis=1)) & old[:, 1:].any(axis=1)][:1]:
            self._first_spread = event, field.label(cell)


def _latest(time: float) -> float:
    return time + _SAME_TIME * abs(time)


def _set_totals(stages: np.ndarray, cells: np.ndarray, totals: np.ndarray) -> None:
    """Every stage changes in proportion. An empty compartment fills from its first."""
    old = stages[cells]
    sums = old.sum(axis=1, keepdims=True)
    first = np.zeros_like(old)
    first[:, 0] = 1.0
    stages[cells] = np.divide(old, sums, out=first, where=sums != 0) * totals[:, None]
