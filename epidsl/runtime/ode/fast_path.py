"""The fast path for small runs, which does once all that many of them share.

A small run takes a few microseconds, and setting up a `Driver` as many again. This sets up the same
record, and leaves any run that does not simply finish to the general path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from epidsl.runtime.core.mappings import Estimates
from epidsl.runtime.core.states import start_of_run
from epidsl.runtime.core.system import System
from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.ode.request import Request, RunOptions, request_from
from epidsl.runtime.ode.setup import new_solver
from epidsl.runtime.ode.simulation import Result
from epidsl.runtime.ode.starting import Continuable, first_time, warn_of_moved_start
from epidsl.runtime.solvers.state import (
    ATOL,
    FINISHED,
    MAX_IN_ONE_PIECE,
    TINY,
    WORK_ROWS,
    SolverState,
    routine,
)

_MAX_NUMBERS = 50_000  # in workspace and output; a larger run dwarfs the cost of a `Driver`


class _Plan(NamedTuple):
    """What runs with the same times and tolerances share. A row is as long as the state."""

    key: tuple[object, ...]
    request: Request
    solver: bytes
    work_rows: int
    shape: tuple[int, int]
    is_late: bool
    """Whether the times begin after the model's first."""


class FastPath:
    """For the method "auto", with all outputs and the default `max_step`."""

    def __init__(self, system: System) -> None:
        spec = system.spec
        is_small = spec.state_size <= MAX_IN_ONE_PIECE and spec.let_size <= _MAX_NUMBERS
        self.is_open = is_small and not (system.is_interrupted or spec.space)
        self._system = system
        self._plan: _Plan | None = None

    def _make_plan(self, key: tuple[object, ...], request: Request) -> _Plan:
        solver, times = new_solver(request), request.times
        solver.stride, solver.stiffness.is_watched = solver.states, True
        rows = WORK_ROWS + -(-solver.model.let_count // solver.states)
        self._advance = routine("explicit.advance")
        first, shape = first_time(self._system.spec), (rows + len(times), solver.states)
        return _Plan(
            key, request, bytes(solver), rows, shape, first is not None and times[0] > first
        )

    def simulate(self, options: RunOptions) -> tuple[Request, Result] | None:
        """None leaves the run to the general path."""
        times, params, initial, outputs, method, rtol, atol, max_step, start = options
        if start is not None or (initial is not None and isinstance(initial, Continuable)):
            return None
        if not (outputs is None and max_step is None and method == "auto" and self.is_open):
            return None
        if type(rtol) is not float or not (atol is None or type(atol) is float):
            return None
        system, plan, key = self._system, self._plan, (times is None or _key_of(times), rtol, atol)
        if not key[0]:
            return None
        p, y0 = start_of_run(system, params, initial)
        if plan is None or plan.key != key:
            plan = self._plan = self._make_plan(key, request_from(system, options, p, y0))
        _, shared, template, rows, shape, is_late = plan
        if shape[0] * shape[1] > _MAX_NUMBERS:
            return None
        solver, buffer = SolverState.from_buffer_copy(template), np.empty(shape)
        if p is not shared.p:
            solver.model.parameters = address_of(p)
        buffer[0] = y0
        if atol:
            buffer[ATOL] = max(atol, TINY)
        solver.work = start = address_of(buffer)
        row = 8 * shape[1]
        solver.model.let_values, solver.output.table = start + WORK_ROWS * row, start + rows * row
        if self._advance(solver) != FINISHED or solver.fault.first_negative >= 0:
            self.is_open = False  # so that no later run is done twice
            return None
        if params is not None or p is not shared.p or y0 is not shared.y0:
            shared = shared.starting_from(p, y0)
        if params is not None and system.parameters.has_formulas:
            shared.given = system.parameters.given_in(params)
        if initial is None and (is_late or type(params) is Estimates):
            warn_of_moved_start(system.spec, shared.times[0], params)
        return shared, Result(buffer[rows:], (), solver)


def _key_of(times: object) -> tuple[object, ...] | None:
    """Equal only for equal times, even if the caller has since changed them in place."""
    if type(times) is np.ndarray and times.dtype.kind in "fi" and times.size <= _MAX_NUMBERS:
        return times.dtype, times.shape, times.tobytes()
    return (times,) if type(times) is range else None
