"""From a caller's arguments to an ensemble of stochastic runs."""

from __future__ import annotations

import contextlib
import operator
from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, SupportsIndex

import numpy as np

from epidsl.codes import Code
from epidsl.errors import clip, warn_as
from epidsl.runtime.batch.parts import fill_in_parts
from epidsl.runtime.batch.run import BatchRun
from epidsl.runtime.core.spec import Statement
from epidsl.runtime.core.system import System
from epidsl.runtime.ode.events import Events
from epidsl.runtime.ode.request import Request, RunOptions, make_request
from epidsl.runtime.ode.simulation import (
    Result,
    epochs_without_start,
    require_room,
    warn_past_inputs,
)
from epidsl.runtime.stochastic.driver import Epochs, StochasticDriver, runs_in_lanes
from epidsl.runtime.stochastic.network import Network
from epidsl.runtime.stochastic.state import GENERATOR_WORDS, LANES, MAX_COUNT

_METHODS = ("exact", "tau")
_ROUND_OFF = 1e-14  # how far an initial count may be from an integer, relative to the largest


class StochasticOptions(NamedTuple):
    """A caller's arguments to `simulate_stochastic`, but for those of `simulate`."""

    runs: int
    seed: int | None
    method: str
    executor: Executor | None


def simulate_stochastic(
    system: System, run_options: RunOptions, options: StochasticOptions
) -> BatchRun:
    runs, seed, method, executor = options
    _require_reactions(system)
    if method not in _METHODS:
        raise ValueError(f'`method` must be "exact" or "tau", not {clip(repr(method), 60)}')
    count = _integer("runs", runs, 1)
    request = make_request(system, run_options)
    request = replace(request, method=method, y0=_counts(system, request.y0))
    warn_past_inputs(request)
    if system.schedule:
        Events(request.from_start(), request.p).warn_of_missed(warn_as)
    sequence = np.random.SeedSequence(None if seed is None else _integer("seed", seed, 0))
    return BatchRun(request, Ensemble(request, sequence, count, executor))


def _require_reactions(system: System) -> None:
    if system.spec.space:
        raise ValueError(
            "a stochastic run counts individuals, and a model with space has densities"
        )
    if system.propensities is None:
        raise ValueError(
            "a stochastic run needs flows: an equation such as `I' = ...` does not say who moves "
            "where. Write each of its terms as a flow, as in `S -> I @ ...`"
        )


def _integer(argument: str, value: object, minimum: int) -> int:
    given = int(value) if isinstance(value, float) and value.is_integer() else value
    with contextlib.suppress(TypeError):  # any array has `__index__`, and most refuse it
        if isinstance(given, SupportsIndex) and (number := operator.index(given)) >= minimum:
            return number
    raise ValueError(f"`{argument}` must be a whole number of at least {minimum}, not {value!r}")


def _counts(system: System, y: np.ndarray) -> np.ndarray:
    """The initial state, with its round-off removed."""
    counts = np.round(y) + 0.0  # which makes -0 into 0
    is_integer = abs(y - counts) <= _ROUND_OFF * max(abs(y).max(), 1.0)
    for position in np.flatnonzero(~is_integer | (counts < 0) | (counts > MAX_COUNT))[:1]:
        raise ValueError(
            f"a stochastic run needs whole numbers from 0 to 9e15, but "
            f"`{system.spec.state_labels[position]}` starts at {y[position]:.15g}"
        )
    return np.asarray(counts)


@dataclass(frozen=True)
class _Runs:
    """The `Task` that threads or an executor are given in parts."""

    request: Request
    network: Network
    key: np.ndarray
    slots: np.ndarray | None = None
    first: int = 0

    def part(self, runs: slice) -> _Runs:
        return replace(self, first=runs.start)

    def fill(
        self, table: np.ndarray, should_stop: Callable[[], bool]
    ) -> tuple[list[Epochs], int, int, Counter[tuple[Code, str, str]]]:
        driver = StochasticDriver(self.request, self.network, self.key, self.slots)
        epochs = driver.fill(table, self.first, should_stop)
        return epochs, driver.ssa.statistics.firings, driver.ssa.statistics.leaps, driver.doubts


class Ensemble:
    """Independent runs of one request, as the `Batch` behind a `BatchRun`."""

    axis = "run"

    def __init__(
        self, request: Request, seed: np.random.SeedSequence, count: int, executor: Executor | None
    ) -> None:
        key = seed.generate_state(GENERATOR_WORDS, np.uint64)
        self._request = request
        self._runs = _Runs(request.from_start(), Network(request.system, request.p), key)
        self.table = self._allocate(count, len(request.y0))
        self.ok = np.ones(count, bool)
        in_lanes = runs_in_lanes(self._runs.request, self._runs.network.reaction_count)
        self._lanes = LANES if in_lanes else 0
        parts = fill_in_parts(self._runs, self.table, executor, "Running", lanes=self._lanes)
        epochs, firings, leaps, doubts = zip(*parts, strict=True)
        self._epochs = [each for part in epochs for each in part]
        if request.start is not None:
            self.table = self.table[:, 1:]
            self._epochs = list(map(epochs_without_start, self._epochs))
        for doubt, runs in sum(doubts, Counter[tuple[Code, str, str]]()).items():
            # By chance a condition may never turn true again in some runs.
            if doubt[0] != Code.TRUE_AT_START or runs == count:
                warn_as(*doubt)
        self.stats: dict[str, Any] = {
            "method": request.method,
            "seed": seed.entropy,
            "moves": sum(firings),
            "leaps": sum(leaps),
        }

    def alone(self, number: int) -> tuple[Request, Result]:
        return self._request, Result(self.table[number], self._epochs[number])

    def incidence(self, flow: Statement) -> np.ndarray:
        """The same runs again, counting that flow."""
        table = self._allocate(len(self.ok), flow.size)
        runs = replace(self._runs, slots=self._runs.network.slots(flow.number))
        fill_in_parts(runs, table, None, "Counting", lanes=self._lanes)
        return table if self._request.start is None else table[:, 1:]

    def _allocate(self, count: int, width: int) -> np.ndarray:
        shape = count, len(self._runs.request.times), width
        require_room(count * shape[1] * width)
        return np.empty(shape)
