"""One deterministic run: from a checked request to the table of its output."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import warn_as
from epidsl.runtime.core.parameters import Given
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.core.system import System
from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.ode.driver import Driver
from epidsl.runtime.ode.events import Epoch
from epidsl.runtime.ode.grid_driver import GridDriver
from epidsl.runtime.ode.request import Request
from epidsl.runtime.primitives import table
from epidsl.runtime.solvers.state import SolverState

_ALWAYS_FITS = 2**24  # numbers, for which it is not worth asking how much memory there is


@dataclass(slots=True)
class Result:
    table: np.ndarray
    """A row for each time: the state, the kept outputs, or a flow's incidence."""
    epochs: Sequence[Epoch] = ()
    solver: SolverState | None = None
    """As the run left it, for its statistics; None for one of many."""
    firings: int = 0
    set_by_events: tuple[np.ndarray, Given] | None = None
    """The parameters at the end, and which of them the caller or an event has set."""


class BatchMonitor:
    """Watches over runs that are among many: it can stop them, and it takes their warnings."""

    def __init__(self, should_stop: Callable[[], bool]) -> None:
        self.should_stop = should_stop
        self.warnings: list[tuple[Code, str, str]] = []

    def warn(self, code: Code, message: str, hint: str) -> None:
        self.warnings.append((code, message, hint))


def integrate(
    request: Request,
    flow: Statement | None = None,
    *,
    is_repeat: bool = False,
    monitor: BatchMonitor | None = None,
) -> Result:
    """Given a flow, gives its incidence. Only a first run warns."""
    if request.start is not None:
        result = integrate(request.from_start(), flow, is_repeat=is_repeat, monitor=monitor)
        result.table = result.table[1:]
        result.epochs = epochs_without_start(result.epochs)
        return result
    warns = not (flow or is_repeat)
    system, spec, times = request.system, request.system.spec, request.times
    kept = () if flow or request.kept is None else request.kept.values()
    keeps_outputs = any(f.buffer == "let" and f.start >= spec.let_size for f in kept)
    let_room = require_room(spec.output_size) if keeps_outputs else 0
    if spec.set_by_events:
        request = request.starting_from(request.p.copy(), request.y0)
    driver = (GridDriver if spec.space else Driver)(request, let_room)
    if monitor:
        driver.should_stop = monitor.should_stop
    solver = driver.solver
    kernels, output = solver.kernels, solver.output
    if flow:
        rates = np.empty(require_room(flow.size))
        kernels.rates, output.flow_values = system.rates.address, address_of(rates)
        output.flow, output.width = flow.number, flow.size
    elif request.kept is not None:
        keep = kept_positions(system, request.kept)
        output.keep, output.width = address_of(keep), len(keep)
        kernels.outputs = system.outputs.address if system.outputs and keeps_outputs else 0
    if system.lets and (flow or system.triggers or any(field.buffer == "let" for field in kept)):
        kernels.lets = system.lets.address
    result = Result(allocate_output(len(times), output.width), solver=solver)
    output.table = address_of(result.table)
    if flow:
        result.table[:] = 0.0

    if (spec.inputs or spec.piecewise) and warns and not monitor:
        warn_past_inputs(request)
    if system.is_interrupted:
        from epidsl.runtime.ode.interruptions import Interruptions

        interruptions = Interruptions(driver, with_events=True)
        events, warn = interruptions.events, monitor.warn if monitor else warn_as
        if events and warns:
            events.warn_of_missed(warn)
        driver.run(interruptions.on_pause)
        if events:
            result.epochs, result.firings = interruptions.epochs, events.firings
            result.set_by_events = events.p, tuple(events.given)
            for doubt in events.doubts() if warns else ():
                warn(*doubt)
    else:
        driver.run()
    if warns and (solver.fault.first_negative >= 0 or driver.lost_accuracy):
        _warn_about(driver, monitor.warn if monitor else warn_as)
    return result


def epochs_without_start(epochs: Sequence[Epoch]) -> list[Epoch]:
    return [(max(row - 1, 0), values) for row, values in epochs]


def kept_positions(system: System, kept: dict[str, Field]) -> np.ndarray:
    """In the state followed by the lets."""
    offsets = {"state": 0, "let": system.spec.state_size}
    blocks = [
        np.arange(field.place.start, field.place.stop) + offsets[field.buffer]
        for field in kept.values()
        if field.buffer in offsets
    ]
    return np.concatenate([np.empty(0, np.int64), *blocks])


def require_room(numbers: int) -> int:
    if numbers > _ALWAYS_FITS and numbers > (limit := min(limits.OUTPUT_NUMBERS, _memory() / 8)):
        raise ValueError(
            f"the output would take {8 * numbers / 1e9:.3g} GB, and the limit here is "
            f"{8 * limit / 1e9:.3g}; ask for fewer `times`, or keep less with `outputs`"
        )
    return numbers


def allocate_output(rows: int, width: int) -> np.ndarray:
    require_room(rows * width)
    return np.empty((rows, width))


def _memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def warn_past_inputs(request: Request) -> None:
    spec, (start, end) = request.system.spec, request.from_start().times[[0, -1]]
    spans = {name: table(request.p, f.table or 0)[[0, -1], 0] for name, f in spec.inputs.items()}
    spans |= {name: np.array([first, math.inf]) for name, (_, first) in spec.piecewise.items()}
    for name, (first, last) in spans.items():
        if start < first or end > last:
            side, edge = ("past its end", last) if end > last else ("before its start", first)
            message = (
                f"the input `{name}` is held flat {side} at {spec.moment(edge)}, in a run "
                f"from {spec.moment(start)} to {spec.moment(end)}"
            )
            warn_as(Code.PAST_INPUT, message, "extend the series, or shorten the run")


def _warn_about(driver: Driver, warn: Callable[[Code, str, str], None]) -> None:
    solver, spec = driver.solver, driver.system.spec
    # A field in space that starts with both signs is meant to have them.
    if solver.fault.first_negative >= 0 and not (spec.space and driver.starts_negative):
        name = spec.state_labels[solver.fault.first_negative]
        when = spec.moment(solver.fault.negative_time)
        hint = "a flow or an event takes more from it than it holds; limit that with `min`"
        warn(Code.GOES_NEGATIVE, f"`{name}` goes negative near {when}", hint)
    if driver.lost_accuracy:
        hint = "avoid differences of nearly equal numbers, or set `atol`"
        warn(Code.LOST_ACCURACY, driver.lost_accuracy, hint)
