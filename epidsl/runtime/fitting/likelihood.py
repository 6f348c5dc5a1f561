"""The likelihood of the data, its gradient, and the expected Fisher information.

The observed values are independent given the solution of the ODEs. Derivatives follow by the chain
rule from the distributions' exact scores and the sensitivities of their arguments. Those are
central finite differences, of order 2; at a bound they are one-sided, of order 1.
Source: Nocedal and Wright (2006), Numerical Optimization, 2nd edition, section 8.1.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from epidsl.errors import SimulationError
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.system import System
from epidsl.runtime.fitting.observations import Data, Observation, Observed
from epidsl.runtime.fitting.unknowns import Unknowns
from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.ode.request import RunOptions, request_from
from epidsl.runtime.ode.series import Series
from epidsl.runtime.ode.simulation import allocate_output, integrate

# Far tighter than a run's default, so that the solver's noise does not reach the differences.
RTOL = 1e-10
# Of a finite difference, in a coordinate: truncation limits it above, and the solver's noise below.
_MAX_STEP, _MIN_STEP = 1e-4, 1e-9
_CHANGE = 3e-4  # what a step should do to the distributions' arguments, relative to their size
_MAX_STEP_RATIO = 10  # a difference is taken again if its step was so many times too long
_AT_START = (
    'it ends at the start, so give dated="start" if its date begins it, or an earlier `start`'
)
_LATER = "start from other values, or give an earlier `start`"
_TINY = 1e-300  # in place of 0, as a divisor


class Predictor:
    """The arguments of each distribution, at each value that was observed."""

    def __init__(self, system: System, data: Data, params: Values) -> None:
        assert system.observations and system.spec.observed
        self._system, self._kernel, timeline = system, system.observations, data.timeline
        self.times = np.unique(np.concatenate([observed.t for observed in data.series]))
        # The kernel is called once for each time and, of a running total, each time before it.
        spans = [_spans(observed) for observed in data.series]
        calls, numbers = np.unique(np.concatenate(spans), axis=0, return_inverse=True)
        self._calls = np.split(numbers.ravel(), np.cumsum([len(each) for each in spans])[:-1])
        self._call_times, begins = calls[:, 0], dict[tuple[str, float | None, int], np.ndarray]()
        for observed, own in zip(data.series, self._calls, strict=True):
            for key in observed.observation.incidences:
                found = begins.setdefault(key, self._call_times.copy())
                first = (
                    timeline.before(observed.t, key[1])
                    if observed.begins is None
                    else observed.begins
                )
                found[own] = np.maximum(first, timeline.start)
        grid = np.unique(np.concatenate([[timeline.start], self.times, *begins.values()]))
        p = system.parameters.vector(params)
        self._request = request_from(system, RunOptions(grid, rtol=RTOL), p, system.initial(p))
        self._request.given = system.parameters.given_in(params)
        self._rows = np.searchsorted(grid, self._call_times)
        self._windows = {key: np.searchsorted(grid, begin) for key, begin in begins.items()}
        observations = [observed.observation for observed in data.series]
        self._needs_run = bool(system.spec.set_by_events) or any(o.uses_state for o in observations)

        self._observed = allocate_output(len(calls), system.spec.observed["size"])
        self._observed[:] = 0.0  # for the columns that the table lacks
        self._lets = np.zeros(system.spec.output_size + 1)
        self._picks = [
            self._places(observed.observation, own, observed.levels)
            for observed, own in zip(data.series, self._calls, strict=True)
        ]

    def _places(
        self, observation: Observation, calls: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        return np.asarray(
            np.add.outer(observation.arguments, self._observed.shape[1] * calls + levels)
        )

    def means(self, data: Data) -> dict[str, np.ndarray]:
        """After a call: the mean of each column and level, at `times`.

        It is NaN where the column has no value in any level, or a running total has none in this.
        """
        found: dict[str, np.ndarray] = {}
        for observed, calls in zip(data.series, self._calls, strict=True):
            observation, levels = observed.observation, observed.levels
            if observed.begins is None:
                calls = np.unique(calls).repeat(observation.size)
                levels = np.arange(len(calls)) % observation.size
            given = self._observed.take(self._places(observation, calls, levels))
            table = np.full((observation.size, len(self.times)), np.nan)
            rows = np.searchsorted(self.times, self._call_times[calls])
            table[levels, rows] = observation.distribution.mean(given)
            found |= dict(zip(observation.labels(), table, strict=True))
        return found

    def __call__(self, p: np.ndarray) -> list[np.ndarray]:
        """For each observation, an array shaped (arguments, values)."""
        request = self._request.starting_from(p, self._system.initial(p))
        flows, amounts = self._system.spec.labelled_flows, dict[str, np.ndarray]()
        for (label, _, start), begins in self._windows.items():
            if label not in amounts:
                amounts[label] = integrate(request, flows[label]).table
            sums = _window_sums(amounts[label], begins, self._rows)
            self._observed[:, start : start + flows[label].size] = sums

        result = integrate(request, is_repeat=True) if self._needs_run else None
        kernel, lets = self._kernel.native, address_of(self._lets)
        first, step = address_of(self._observed), self._observed.strides[0]
        targets = range(first, first + step * len(self._rows), step)
        table, stride = (result.table, result.table.strides[0]) if result else (request.y0, 0)
        states = (address_of(table) + stride * self._rows).tolist()
        calls = list(zip(self._call_times.tolist(), states, targets, strict=True))
        stretches = Series(request, result).stretches() if result else [(slice(0, None), p)]
        for rows, then in stretches:
            ends = np.searchsorted(
                self._rows, [rows.start, math.inf if rows.stop is None else rows.stop]
            )
            parameters = address_of(then)
            for t, state, target in calls[slice(*ends)]:
                kernel(t, state, parameters, lets, target)
        return [self._observed.take(picks) for picks in self._picks]


def _spans(observed: Observed) -> np.ndarray:
    """For each value its time and, if it is the rise of a running total, where that began."""
    begins = np.full(len(observed.t), -math.inf) if observed.begins is None else observed.begins
    return np.column_stack([observed.t, begins])


def _window_sums(amounts: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each window is summed afresh, since differences of a running total would lose the tail."""
    padded = np.concatenate([amounts[1:], amounts[:1]])  # the first row is 0
    sums = np.add.reduceat(padded, np.column_stack([begins, ends]).ravel())[::2]
    sums[begins == ends] = 0.0
    return sums


class Likelihood:
    """A function of the coordinates of `unknowns`. `tick` is called for each run of the model."""

    def __init__(
        self, predictor: Predictor, data: Data, unknowns: Unknowns, tick: Callable[[], None]
    ) -> None:
        self.unknowns, self._predictor, self._data, self._tick = unknowns, predictor, data, tick
        self._distributions = [observed.observation.distribution for observed in data.series]
        self.runs = 0
        self._steps = [_MAX_STEP] * len(unknowns.each)
        self._last: tuple[bytes, list[np.ndarray] | None] = (b"", None)

    def arguments(self, x: np.ndarray) -> list[np.ndarray] | None:
        """None where the model cannot be run, or gives a distribution what it cannot take."""
        if x.tobytes() != self._last[0]:
            self._tick()
            self.runs += 1
            self._last = x.tobytes(), self._arguments(self.unknowns.vector(x))
        return self._last[1]

    def _arguments(self, p: np.ndarray) -> list[np.ndarray] | None:
        try:
            found = self._predictor(p) if np.isfinite(p).all() else None
        except (SimulationError, ValueError):
            return None
        for distribution, given in zip(self._distributions, found or (), strict=False):
            if not (np.isfinite(given).all() and distribution.allows(given).all()):
                return None
        return found

    def cost(self, x: np.ndarray) -> float:
        """The negative log-likelihood."""
        if (found := self.arguments(x)) is None:
            return math.inf
        total = -sum(
            float(distribution.log_density(observed.values, given).sum())
            for distribution, observed, given in zip(
                self._distributions, self._data.series, found, strict=True
            )
        )
        return total if math.isfinite(total) else math.inf

    def gradient_and_information(
        self, x: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The cost's gradient and the Fisher information, along some coordinates.

        Only the model is differenced. The likelihood is far more curved, and is done exactly.
        """
        gradient, information = np.zeros(len(free)), np.zeros((len(free), len(free)))
        if (here := self.arguments(x)) is None:
            return gradient, information
        changes = zip(*(self._sensitivities(x, k, here) for k in free), strict=True)
        for observed, given, each in zip(self._data.series, here, changes, strict=True):
            distribution, change = observed.observation.distribution, np.stack(each, axis=1)
            scores = np.array(distribution.scores(observed.values, given))[:, None]
            gradient -= np.where(change == 0, 0.0, scores * change).sum(axis=(0, 2))
            for terms in distribution.standardised(given, change):
                information += terms @ terms.T
        return gradient, information

    def _sensitivities(self, x: np.ndarray, k: int, here: list[np.ndarray]) -> list[np.ndarray]:
        """The arguments' derivatives by one coordinate.

        The step shrinks where the model is very sensitive, as it is near R0 = 1.
        """
        sizes = [abs(given).max(axis=1, keepdims=True, initial=_TINY) for given in here]
        while True:
            step = self._steps[k]
            changes = self._differences(x, k, step, here)
            pairs = zip(changes, sizes, strict=True)
            fastest = max((abs(change) / size).max(initial=_TINY) for change, size in pairs)
            self._steps[k] = min(max(_CHANGE / fastest, _MIN_STEP), _MAX_STEP)
            if not step > _MAX_STEP_RATIO * self._steps[k]:
                return changes

    def _differences(
        self, x: np.ndarray, k: int, step: float, here: list[np.ndarray]
    ) -> list[np.ndarray]:
        """Central, or one-sided at a bound."""
        ends = []
        for target in (x[k] - step, x[k] + step):
            moved = x.copy()
            moved[k] = min(max(target, self.unknowns.lower[k]), self.unknowns.upper[k])
            found = self.arguments(moved)
            ends.append((x[k], here) if found is None else (moved[k], found))
        (left, below), (right, above) = ends
        return [(b - a) / (right - left or 1.0) for a, b in zip(below, above, strict=True)]

    def require_possible_start(self) -> None:
        """Raise for the first value that has no likelihood at the starting values."""
        found = self._predictor(self.unknowns.vector(self.unknowns.start))
        for observed, given in zip(self._data.series, found, strict=True):
            observation, distribution = observed.observation, observed.observation.distribution
            is_allowed = np.isfinite(given).all(axis=0) & distribution.allows(given)
            is_possible = np.isfinite(distribution.log_density(observed.values, given))
            for k in np.flatnonzero(~(is_allowed & is_possible))[:1]:
                pairs = zip(distribution.roles, given[:, k], strict=True)
                values = " and ".join(f"{role} = {value:.6g}" for role, value in pairs)
                fault = (
                    f"so {observed.values[k]:.10g} has zero likelihood; "
                    + (_AT_START if observed.t[k] <= self._data.timeline.start else _LATER)
                    if is_allowed[k]
                    else f"but needs finite values, with {distribution.needs}"
                )
                raise ValueError(
                    f"{self._data.place(observed, k)}: at the starting values, "
                    f"{observation.describe()} has {values}, {fault}"
                )
