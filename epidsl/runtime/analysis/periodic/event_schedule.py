"""Which events count in a period, and when they fire in it."""

from __future__ import annotations

import math
from collections.abc import Collection
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from epidsl.errors import AnalysisError, SimulationError
from epidsl.runtime.analysis.context import AnalysisContext
from epidsl.runtime.core import graphs
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.ode.events import Events
from epidsl.runtime.ode.request import Request

SAME_TIME = 1e-10  # of the period: times that are closer differ only by round-off
_WHOLE = 1e-6  # relative: how nearly an interval must divide the period
_MAX_FIRINGS = 10_000  # of one event in a period; each one stops the solver
_MAX_PERIOD_NUMBER = 10_000  # after more periods than this, times are too coarse for the solver
_MAX_PERIODS_IN_COMMON = 1000  # the largest multiple of the period that a message suggests


class UnsupportedEvent(AnalysisError):
    """A repeating event that R0 over this period cannot take in."""

    def __init__(self, event: Statement, fault: str, hint: str) -> None:
        super().__init__(f"the event {event.describe()} {fault}; {hint}")
        self.event, self.fault, self.hint = event, fault, hint

    def __reduce__(self) -> tuple[type[AnalysisError], tuple[str]]:
        return AnalysisError, (str(self),)


class Firing(NamedTuple):
    """One occurrence of an event in a period."""

    offset: float
    """From the start of the period."""
    event: Statement
    levels: np.ndarray
    """A flag for each of the event's levels that fires."""
    t: float
    """What the event sees as the time."""


class EventSchedule(Events):
    """The repeating events, as if they had always been going on."""

    def __init__(
        self, context: AnalysisContext, period: float, left_out: Collection[Statement]
    ) -> None:
        system, times = context.system, np.array([context.t])
        given = system.parameters.given_in(context.given)
        try:
            request = Request(system=system, times=times, p=context.p, y0=np.empty(0), given=given)
            super().__init__(request, context.p.copy())
        except SimulationError as error:
            raise AnalysisError(str(error)) from None
        self._length = period
        repeating = [self._spec.events[k] for k in np.unique(self._owners[self._period > 0])]
        repeating = [event for event in repeating if event not in left_out]
        self.acting = _acting_states(context, repeating)
        """A flag for each state that is not a tally: a rate or a repeating event depends on it."""
        self.counted = [event for event in repeating if self.matters(event)]
        """The repeating events that R0 takes in."""
        self._known: dict[tuple[float, bytes, bytes], list[Firing]] = {}

    def matters(self, event: Statement) -> bool:
        """Whether it changes anything but tallies."""
        return bool(_sources_of_change(self._spec.compartments, self.acting, event))

    def one_off_events(self) -> list[Statement]:
        """The `at` events that happen just once, in some level or in all."""
        return [self._spec.events[k] for k in np.unique(self._owners[self._period == 0])]

    def start_once_all_have_begun(self, start: float) -> float:
        """`start`, moved on by whole periods until every counted event has begun.

        Rates may be switched on along with an event, so earlier periods may not be typical.
        """
        is_counted = np.isin(self._owners, [event.number for event in self.counted])
        latest = self._first[is_counted & (self._period > 0)].max(initial=start)
        periods = float(latest - start) / self._length
        if periods > _MAX_PERIOD_NUMBER:
            return start
        # An input is compared with its next period, so its first must not be passed over lightly.
        whole = math.floor(periods) if self._spec.inputs else math.ceil(periods - SAME_TIME)
        return start + self._length * whole

    def reset(self, p: np.ndarray) -> None:
        """Go back to these parameters, and to the times of events that follow from them."""
        self.p[:] = p
        if self._spec.set_by_events:
            self._plan()

    def due_in(self, start: float) -> list[Firing]:
        """The firings in the period from `start`, in order, at the present parameters."""
        key = (start, self._first.tobytes(), self._period.tobytes())
        if key not in self._known:
            self._known[key] = self._in_order(start)
        return self._known[key]

    def apply(self, firing: Firing, y: np.ndarray) -> bool:
        """Change `y` and `p` in place. Return whether a parameter changed."""
        try:
            if changes_parameters := self._apply(firing.event, firing.t, y, firing.levels):
                self._plan()
        except SimulationError as error:
            raise UnsupportedEvent(firing.event, "fails without the infected", str(error)) from None
        return changes_parameters

    def _in_order(self, start: float) -> list[Firing]:
        due = sorted(
            (t, event.number, level)
            for event in self.counted
            for level, row in enumerate(np.flatnonzero(self._owners == event.number))
            for t in self._times_of(event, self._first[row], self._period[row], start)
        )
        firings: dict[tuple[float, int], Firing] = {}
        moment, margin = -math.inf, SAME_TIME * self._length
        for t, number, level in due:
            moment = t if t > moment + margin else moment
            event = self._spec.events[number]
            offset = min(moment - start, self._length - margin) if moment > start + margin else 0.0
            firing = Firing(offset, event, np.zeros(event.size, bool), moment)
            firings.setdefault((moment, number), firing).levels[level] = True
        return [firings[key] for key in sorted(firings)]

    def _times_of(
        self, event: Statement, first: float, interval: float, start: float
    ) -> list[float]:
        if interval == 0 or math.isinf(first):
            return []
        count = self._length / interval
        if count > _MAX_FIRINGS:
            fault = f"fires over {_MAX_FIRINGS:,} times in a period"
            raise UnsupportedEvent(event, fault, "a change that is so frequent is better as a flow")
        if not abs(count - round(count)) < _WHOLE * count:
            fault = (
                f"repeats every {interval:.9g}, which does not divide the period {self._length:.9g}"
            )
            raise UnsupportedEvent(event, fault, self._better_period())
        if abs(first - start) > _MAX_PERIOD_NUMBER * self._length:
            first = start + (first - start) % interval
        skipped = math.ceil((start - first) / interval - SAME_TIME * count)
        return [float(first + (skipped + k) * interval) for k in range(round(count))]

    def _better_period(self) -> str:
        """Advice: the least common multiple of the period and the intervals, if there is one."""
        is_counted = np.isin(self._owners, [event.number for event in self.counted])
        multiple = 1
        for interval in np.unique(self._period[is_counted & (self._period > 0)]):
            ratio = min(interval / self._length, 1 / SAME_TIME)
            simple = Fraction(ratio).limit_denominator(_MAX_FIRINGS)
            is_close = abs(simple - ratio) <= SAME_TIME * ratio
            multiple = math.lcm(multiple, simple.numerator if is_close else 0)
        if 0 < multiple <= _MAX_PERIODS_IN_COMMON:
            return f"use `period={multiple * self._length:.12g}`, or an interval that divides it"
        return "use a period that is a whole multiple of every interval"


def _sources_of_change(
    compartments: dict[str, Field], acting: np.ndarray, event: Statement
) -> list[tuple[str, ...]]:
    """What an event reads, for each of its targets that is no tally."""
    return [
        reads
        for target, reads in event.sets.items()
        if target not in compartments or acting[compartments[target].place].any()
    ]


def _acting_states(context: AnalysisContext, events: list[Statement]) -> np.ndarray:
    """A flag for each state that a rate or one of these events depends on.

    For example, no rate reads newborns that wait for a yearly event, yet they are not a tally.
    """
    spec, acting = context.system.spec, ~context.tallies | context.infected
    while True:
        read = np.zeros(spec.state_size + spec.let_size, bool)
        for event in events:
            for name in set().union(*_sources_of_change(spec.compartments, acting, event)):
                if name in spec.compartments:
                    read[spec.compartments[name].place] = True
        if not (read[: len(acting)] & ~acting).any():
            return np.asarray(acting)
        links = context.system.jacobian_entries(context.t, context.sizes, context.p)
        acting = acting | graphs.reachable(read, links.rows, links.columns)[: len(acting)]
