"""Any compartment, let, input or parameter over a run's times, from the table that the run kept."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epidsl.codes import Code
from epidsl.errors import warn_as
from epidsl.runtime.core.spec import Field
from epidsl.runtime.ode.request import Request
from epidsl.runtime.ode.simulation import Result, allocate_output, integrate, require_room

_MAX_WORK_IN_PYTHON = 50_000  # more takes longer than compiling the lets would
_MAX_KEPT = 2_000_000  # numbers of all the lets together; beyond it each is worked out alone


def stored_block(request: Request, table: np.ndarray, field: Field) -> np.ndarray | None:
    """A field's columns in the table of one run or of many, if it has any."""
    if field.buffer == "param" or (request.kept is None and field.buffer != "state"):
        return None
    if request.kept is None:
        return table[..., field.place]
    stored = [other for other in request.kept.values() if other.buffer != "param"]
    start = sum(other.size * other.stages for other in stored[: stored.index(field)])
    return table[..., start : start + field.size * field.stages]


class Series:
    def __init__(self, request: Request, result: Result, *, is_one_of_many: bool = False) -> None:
        self._request, self._result, self._is_one_of_many = request, result, is_one_of_many
        self._kept: dict[bool, np.ndarray] = {}

    def __call__(self, field: Field) -> np.ndarray:
        """Perhaps a view, which callers must not change."""
        block = stored_block(self._request, self._result.table, field)
        if block is None and field.buffer == "param":
            block = allocate_output(len(self._request.times), field.size)
            for rows, p in self.stretches():
                block[rows] = p[field.place]
        elif block is None:
            block = self._let(field)
        if field.buffer != "state" and not np.isfinite(block).all():
            row, offset = divmod(int(np.argmin(np.isfinite(block))), field.size)
            when = self._request.system.spec.moment(self._request.times[row])
            hint = "it may divide by an empty group; guard it with `if`"
            warn_as(
                Code.LET_NOT_FINITE,
                f"the let `{field.label(offset)}` is not finite at {when}",
                hint,
            )
        return field.totals(block)

    def moments(self) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Each output's time, whole state and parameter vector."""
        table, times = self._result.table, self._request.times
        if self._request.kept is not None:
            table = integrate(replace(self._request, kept=None), is_repeat=True).table
        for rows, p in self.stretches():
            yield from ((t, y, p) for t, y in zip(times[rows], table[rows], strict=True))

    def stretches(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Stretches of rows, each with the parameter vector that held there."""
        request, spec, epochs = self._request, self._request.system.spec, self._result.epochs
        ends = [*(row for row, _ in epochs), len(request.times)]
        yield slice(0, ends[0]), request.p
        p = request.p.copy() if epochs else request.p
        for (start, values), end in zip(epochs, ends[1:], strict=True):
            p[spec.changeable] = values
            if spec.helpers or spec.dispersals:  # sparse tables and weights may follow them too
                dense = [name for name, field in spec.parameters.items() if field.table is None]
                request.system.parameters.derive(p, (*dense, *request.given))
            yield slice(start, end), p

    def _let(self, field: Field) -> np.ndarray:
        """All lets are kept at the first call, unless they are large."""
        spec = self._request.system.spec
        with_outputs = field.start >= spec.let_size
        size = spec.output_size if with_outputs else spec.let_size
        if size * len(self._request.times) > _MAX_KEPT:
            return self._lets(size, field.place, with_outputs=with_outputs)
        if with_outputs not in self._kept:
            self._kept[with_outputs] = self._lets(size, slice(0, size), with_outputs=with_outputs)
        return self._kept[with_outputs][:, field.place]

    def _lets(self, size: int, place: slice, *, with_outputs: bool) -> np.ndarray:
        system, times = self._request.system, self._request.times
        spec, values = system.spec, np.zeros(require_room(size))
        table = allocate_output(len(times), place.stop - place.start)
        work = spec.work + spec.let_size + with_outputs * spec.output_work
        is_much = self._is_one_of_many or len(times) * work > _MAX_WORK_IN_PYTHON
        kernels = [
            kernel.run_compiled if is_much else kernel
            for kernel in (system.lets, system.outputs if with_outputs else None)
            if kernel
        ]
        for rows, p in self.stretches():
            for t, y, row in zip(times[rows], self._result.table[rows], table[rows], strict=True):
                for kernel in kernels:
                    kernel(t, y, p, values)
                row[:] = values[place]
        return table
