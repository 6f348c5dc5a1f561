"""A sweep: from a caller's arguments to its result."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from epidsl.codes import Code
from epidsl.errors import one_warning_of_each_kind, warn_as
from epidsl.runtime.batch.parts import fill_in_parts
from epidsl.runtime.batch.run import BatchRun
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.core.system import System
from epidsl.runtime.ode.request import Request, RunOptions, request_from
from epidsl.runtime.ode.series import stored_block
from epidsl.runtime.ode.signs import warn_of_signs
from epidsl.runtime.ode.simulation import (
    Result,
    epochs_without_start,
    kept_positions,
    require_room,
    warn_past_inputs,
)
from epidsl.runtime.ode.starting import warn_of_moved_start
from epidsl.runtime.sweeps.lanes import fits_lanes, tabulate
from epidsl.runtime.sweeps.samples import Samples, checked_samples
from epidsl.runtime.sweeps.state import DONE, INVALID, LANES
from epidsl.runtime.sweeps.task import Report, SweepTask


def sweep(
    system: System, values: Values, options: RunOptions, executor: Executor | None
) -> BatchRun:
    samples = checked_samples(system, values, options.params)
    request = request_from(system, options, samples.base, np.zeros(system.spec.state_size))
    request.given = samples.given
    task = SweepTask(request, samples)
    if options.start is None:
        warn_of_moved_start(system.spec, request.times[0], options.params)
    warn_past_inputs(request)
    table, reports = _run(task, executor)
    warnings = {code: each for report in reports[::-1] for code, each in report.warnings.items()}
    for code, (sample, message, hint) in warnings.items():
        warn_as(code, f"in sample {sample}, and perhaps later ones, {message}", hint)
    batch = Sweep(task, table, reports)
    _warn_at_extremes(samples, batch)
    return SweepRun(request, batch)


def _warn_at_extremes(samples: Samples, batch: Sweep) -> None:
    """Signs are tested in the samples where a swept value, or their sum, is least or greatest."""
    good = np.flatnonzero(batch.ok)
    if not len(good):
        return
    columns = [c.reshape(len(c), -1).sum(axis=1)[good] for c in samples.columns.values()]
    columns.append(sum(column / (abs(column).max() or 1.0) for column in columns))
    extremes = sorted({int(good[find(c)]) for c in columns for find in (np.argmin, np.argmax)})
    with one_warning_of_each_kind():
        for number in extremes:
            request, result = batch.alone(number)
            warn_of_signs(request, result, f"in sample {number}, and perhaps others, ")
            samples.system.parameters.warn_of_unread(samples.values_of(number), request.p)


def _allocate(task: SweepTask) -> np.ndarray:
    request, width = task.request, task.request.system.spec.state_size
    if task.flow:
        width = task.flow.size
    elif request.kept is not None:
        width = len(kept_positions(request.system, request.kept))
    require_room(len(task.samples) * width * len(request.times))
    return np.empty((len(task.samples), width, len(request.times)))


def _run(task: SweepTask, executor: Executor | None = None) -> tuple[np.ndarray, list[Report]]:
    whole = replace(task, request=task.request.from_start())
    table = _allocate(whole)
    lanes = LANES if fits_lanes(task.request.system) else 0
    reports = fill_in_parts(whole, table, executor, "Sweeping", lanes=lanes)
    if task.request.start is None:
        return table, reports
    for report in reports:
        report.epochs = {k: epochs_without_start(each) for k, each in report.epochs.items()}
    return np.ascontiguousarray(table[..., 1:]), reports


class Sweep:
    """What a sweep kept. What it did not keep is worked out on this machine."""

    axis = "sample"

    def __init__(self, task: SweepTask, table: np.ndarray, reports: list[Report]) -> None:
        self._task, self._table = task, table
        self._epochs = {k: each for report in reports for k, each in report.epochs.items()}
        self.ok = np.concatenate([report.ok for report in reports])
        first = min((each for report in reports for each in report.failures.items()), default=None)
        self.stats: dict[str, Any] = {
            "samples": len(self.ok),
            "in_lanes": sum(report.in_lanes for report in reports),
            "failed": int((~self.ok).sum()),
            "first_failure": first and f"sample {first[0]}: {first[1]}",
        }

    @property
    def table(self) -> np.ndarray:
        return self._table.transpose(0, 2, 1)

    def alone(self, number: int) -> tuple[Request, Result]:
        table = np.ascontiguousarray(self.table[number])
        return self._task.request_of(number), Result(table, self._epochs.get(number, []))

    def incidence(self, flow: Statement) -> np.ndarray:
        return self._repeated(replace(self._task, flow=flow))

    def let(self, field: Field) -> np.ndarray:
        """Shaped (samples, times, levels). It needs every state to have been kept."""
        task = replace(self._task, request=replace(self._task.request, kept={field.name: field}))
        if self._epochs or not task.samples.come_in_blocks:
            return self._repeated(task)
        table = _allocate(task)
        for rows in task.blocks():
            block = task.samples[rows].block()
            block.outcomes[:] = np.where(self.ok[rows], DONE, INVALID)
            tabulate(task.request, block, self._table[rows], table[rows], lambda: False)
        table[~self.ok] = np.nan
        return table.transpose(0, 2, 1)

    def _repeated(self, task: SweepTask) -> np.ndarray:
        table, _ = _run(task)
        table[~self.ok] = np.nan
        return table.transpose(0, 2, 1)


class SweepRun(BatchRun):
    """The `BatchRun` of a sweep, whose first axis is the sample."""

    _batch: Sweep

    def __init__(self, request: Request, batch: Sweep) -> None:
        super().__init__(request, batch)
        if request.system.spec.space:  # a run on a grid gives its warnings as it is made
            self._over_each(lambda number, run: None)

    def _values(self, field: Field) -> np.ndarray:
        if field.buffer != "let":
            return super()._values(field)
        if field not in self._derived:
            block = stored_block(self._request, self._batch.table, field)
            if block is None:
                block = self._batch.let(field)
            self._derived[field] = field.totals(block)
            # Extremes keep NaN, and need no second table.
            is_finite = np.isfinite(block.min(axis=(1, 2))) & np.isfinite(block.max(axis=(1, 2)))
            for number in np.flatnonzero(self.ok & ~is_finite)[:1]:
                self._warn_not_finite(field, number, block[number])
        return self._derived[field]

    def _warn_not_finite(self, field: Field, sample: int, values: np.ndarray) -> None:
        row, offset = np.argwhere(~np.isfinite(values))[0]
        when = self._request.system.spec.moment(self.t[row])
        message = f"in sample {sample}, the let `{field.label(offset)}` is not finite at {when}"
        warn_as(Code.LET_NOT_FINITE, message, "it may divide by an empty group; guard it with `if`")

    def _heading(self) -> str:
        failure = self.stats["first_failure"]
        return super()._heading() + (f" (first {failure})" if failure else "")
