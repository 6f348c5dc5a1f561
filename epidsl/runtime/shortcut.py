"""The commonest call, with all that can be done once for a model done once.

A small run takes ten microseconds, and setting up a `Solver` as many again. This sets up the same
job, and leaves any run that does not simply finish to the general path.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from epidsl.runtime.driver import job_template
from epidsl.runtime.native.library import address_of
from epidsl.runtime.run import Run
from epidsl.runtime.simulation import RTOL_RANGE, Request, Result, make_request
from epidsl.runtime.solvers.job import FINISHED, WORK_ROWS, Job, routine
from epidsl.runtime.system import System

_MOST_NUMBERS = 50_000


class Shortcut:
    """For the model's own times, with no option but `params` and `rtol`."""

    def __init__(self, system: System) -> None:
        spec = system.spec
        is_steered = spec.events or spec.inputs or system.switch_times or system.switch_steps
        self.is_open = bool(spec.time) and not (is_steered or spec.space)
        if self.is_open:
            self._work = WORK_ROWS * spec.state_size + spec.let_size
            self._shape = len(system.default_times), spec.state_size
            self._size = self._work + self._shape[0] * self._shape[1]
            self.is_open = self._size <= _MOST_NUMBERS
        self._system, self._template = system, b""
        self._defaults: tuple[np.ndarray, np.ndarray, int] | None = None

    def _prepare(self, params: Any) -> None:
        system = self._system
        request = make_request(system, None, params, None, None, "auto", 1e-6, None, None)
        job = Job.from_buffer_copy(job_template(system))
        job.times, job.time_count, job.t = (
            address_of(request.times),
            len(request.times),
            request.times[0],
        )
        job.max_step, job.width, job.watch_stiffness = request.max_step, job.states, 1
        self._times, self._max_step = request.times, request.max_step
        self._advance = routine("explicit", "advance")
        self._template = bytes(job)

    def _start(self, params: Any) -> tuple[np.ndarray, np.ndarray, int]:
        p = self._system.parameters.vector(params)
        return p, self._system.initial(p), address_of(p)

    def simulate(self, params: Any, rtol: Any) -> Run | None:
        if type(rtol) is not float or not RTOL_RANGE[0] <= rtol < RTOL_RANGE[1]:
            return None
        if not self._template:
            self._prepare(params)
        job = Job.from_buffer_copy(self._template)
        if params is None:
            p, y0, job.parameters = self._defaults = self._defaults or self._start(None)
        else:
            p, y0, job.parameters = self._start(params)
        buffer, states = np.empty(self._size), self._shape[1]
        buffer[:states] = y0
        job.work = start = address_of(buffer)
        job.let_values, job.output = start + 8 * WORK_ROWS * states, start + 8 * self._work
        job.rtol = rtol
        if self._advance(job) != FINISHED or job.first_negative >= 0:
            self.is_open = False  # so that no later run is done twice
            return None
        request = Request(
            self._system, self._times, p, (), y0, None, "auto", rtol, None, self._max_step
        )
        return Run(request, Result(buffer[self._work :].reshape(self._shape), job, []))
