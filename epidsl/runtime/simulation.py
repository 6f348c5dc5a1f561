"""One deterministic run: from a caller's arguments to the table of its output."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidsl.errors import unknown_name, warn
from epidsl.runtime import arguments
from epidsl.runtime.native.library import address_of
from epidsl.runtime.solvers.driver import Solver
from epidsl.runtime.solvers.job import Job
from epidsl.runtime.spec import Field, FlowGroup
from epidsl.runtime.system import System

_METHODS = ("auto", "explicit", "stiff")
_RTOL_RANGE = (1e-14, 1.0)


@dataclass(slots=True)
class Request:
    """Checked arguments. A `Run` keeps them, to work out incidence only if it is asked for."""

    system: System
    times: np.ndarray
    p: np.ndarray
    y0: np.ndarray
    kept: dict[str, Field] | None
    method: str
    rtol: float
    atol: np.ndarray | None
    max_step: float


def make_request(
    system: System,
    times: Any,
    params: Any,
    initial: Any,
    outputs: Any,
    method: str,
    rtol: Any,
    atol: Any,
    max_step: Any,
) -> Request:
    times = system.default_times if times is None else arguments.checked_times(times)
    p = system.parameters.vector(params)
    if params is None and initial is None:
        if "y0" not in system.memo:
            system.memo["y0"] = system.initial(p)
        y0 = system.memo["y0"]
    else:
        y0 = system.initial(p, initial)
    if method not in _METHODS:
        raise ValueError(unknown_name("method", method, _METHODS).replace("the model has", "use"))
    rtol = arguments.positive("rtol", rtol)
    if not _RTOL_RANGE[0] <= rtol < _RTOL_RANGE[1]:
        raise ValueError(f"`rtol` must be at least {_RTOL_RANGE[0]:g} and less than 1")
    return Request(
        system,
        times,
        p,
        y0,
        None if outputs is None else _kept_fields(system, outputs),
        method,
        rtol,
        None if atol is None else _absolute_tolerance(atol, len(y0)),
        _longest_step(system, times)
        if max_step is None
        else arguments.positive("max_step", max_step),
    )


def _kept_fields(system: System, outputs: Any) -> dict[str, Field]:
    spec = system.spec
    known = {**spec.compartments, **spec.lets, **spec.labelled_flows}
    fields = [
        arguments.look_up("output", name, known) for name in arguments.name_list("outputs", outputs)
    ]
    return {field.name: field for field in fields if not isinstance(field, FlowGroup)}


def _absolute_tolerance(atol: Any, states: int) -> np.ndarray | None:
    values = arguments.numbers("`atol`", atol)
    if values.shape not in ((), (states,)) or (values < 0).any():
        raise ValueError("`atol` must be a number that is not negative, or one for each state")
    return values if values.any() else None


def _longest_step(system: System, times: np.ndarray) -> float:
    """A smooth pulse in a quiet stretch gives error control no warning, so it must be sampled."""
    if not system.spec.varies_between_switches or len(times) < 2:
        return math.inf
    span = times[-1] - times[0]
    return float(np.clip(np.diff(times).max(), span / 10_000, span / 200))


def integrate(request: Request, flow: FlowGroup | None = None) -> tuple[np.ndarray, Job]:
    """A row for each time: the state, the kept outputs or, given a flow, its incidence."""
    system, times = request.system, request.times
    solver = Solver(system, request.p, request.y0, times, request.rtol, request.atol)
    job = solver.job
    job.max_step = request.max_step
    if system.switch_times or system.switch_steps:
        from epidsl.runtime.switches import stops_between

        stops = stops_between(system, request.p, times[0], times[-1])
        job.stops, job.stop_count = address_of(stops), len(stops)
    if flow:
        rates = np.empty(flow.size)
        job.rates, job.flow, job.flow_values = system.rates.address, flow.number, address_of(rates)
        job.width, needs_lets = flow.size, True
    elif request.kept is not None:
        keep = _positions(system, request.kept)
        job.keep, job.width = address_of(keep), len(keep)
        needs_lets = any(field.buffer == "let" for field in request.kept.values())
    else:
        job.width, needs_lets = job.states, False
    if needs_lets and system.lets:
        job.lets = system.lets.address

    output = allocate_output(len(times), job.width)
    job.output = address_of(output)
    solver.run(request.method)
    if flow is None and (job.first_negative >= 0 or solver.lost_accuracy):
        _warn_about(solver)
    return output, job


def _positions(system: System, kept: dict[str, Field]) -> np.ndarray:
    offsets = {"state": 0, "let": system.spec.state_size}
    blocks = [
        np.arange(field.size) + field.start + offsets[field.buffer]
        for field in kept.values()
        if field.buffer in offsets
    ]
    return np.concatenate([np.empty(0, np.int64), *blocks])


def allocate_output(rows: int, width: int) -> np.ndarray:
    size = 8 * rows * width
    if size > 2**28 and size > (memory := _memory()):
        raise ValueError(
            f"the output would take {size / 1e9:.3g} GB, and this machine has {memory / 1e9:.3g}; "
            "ask for fewer `times`, or keep less with `outputs`"
        )
    return np.zeros((rows, width))


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def _warn_about(solver: Solver) -> None:
    job, labels = solver.job, solver.system.spec.state_labels
    if job.first_negative >= 0:
        warn(
            f"`{labels[job.first_negative]}` goes negative near t = {job.negative_time:.6g}: "
            "something still takes from it when it is empty"
        )
    if solver.lost_accuracy:
        warn(solver.lost_accuracy)
