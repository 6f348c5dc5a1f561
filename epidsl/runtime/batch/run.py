"""The result of many runs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.run import Run
from epidsl.runtime.simulation import Request, Result
from epidsl.runtime.spec import Field, Statement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Batch(Protocol):
    """What a `BatchRun` asks of those who made it."""

    axis: str
    """What one of the runs is called."""
    table: np.ndarray
    """For each run, the table that it would have kept alone."""
    ok: np.ndarray
    stats: dict[str, Any]

    def alone(self, number: int) -> tuple[Request, Result]:
        """One run, with its own parameters."""

    def incidence(self, flow: Statement) -> np.ndarray:
        """Shaped (runs, times, levels)."""


class BatchRun(Run):
    """`run["I"]` has a leading axis of runs or samples."""

    def __init__(self, request: Request, batch: Batch) -> None:
        self._request, self._batch = request, batch
        self._series = {}

    @property
    def ok(self) -> np.ndarray:
        """Whether each one ran to its end. One that did not is NaN."""
        return self._batch.ok

    @property
    def stats(self) -> dict[str, Any]:
        return dict(self._batch.stats)

    def rt(self) -> np.ndarray:
        numbers = np.full((len(self.ok), len(self.t)), np.nan)
        for number, run in self._each():
            numbers[number] = run.rt()
        return numbers

    def front_speed(self, name: str, direction: Any = 1) -> Any:
        """One for each sample."""
        if not self._request.system.spec.space:
            return super().front_speed(name, direction)
        speeds = np.full(len(self.ok), np.nan)
        for number, run in self._each():
            try:
                speeds[number] = run.front_speed(name, direction)
            except AnalysisError as error:
                raise AnalysisError(f"in {self._batch.axis} {number}, {error}") from None
        return speeds

    def plot(
        self, *names: str, kind: str | None = None, t: Any = None, ax: Axes | None = None
    ) -> Axes:
        """The median, in bands that hold half and nine tenths of the runs at each time."""
        from epidsl.runtime.plots import plot_bands

        if kind not in (None, "total") or t is not None:
            raise ValueError("many runs are drawn only as totals against time")
        self._require_some()
        series = [
            (name, self._over_space(*self._one_level(name))[self.ok])
            for name in names or self._plotted
        ]
        return plot_bands(self._clock, series, f"{self._title}: median, 50% and 90%", ax)

    def _each(self) -> Iterator[tuple[int, Run]]:
        from epidsl.runtime.space.run import GridRun

        kind = GridRun if self._request.system.spec.space else Run
        for number in np.flatnonzero(self.ok).tolist():
            yield number, kind(*self._batch.alone(number))

    def _require_some(self) -> None:
        if not self.ok.any():
            raise AnalysisError(f"every {self._batch.axis} failed")

    @property
    def _leading(self) -> dict[str, np.ndarray]:
        spec, name = self._request.system.spec, self._batch.axis
        while name in (*spec.series, *self.coords):
            name += "_"
        return {name: np.arange(len(self.ok)), "t": self.t}

    def _incidence(self, flow: Statement) -> np.ndarray:
        return self._batch.incidence(flow)

    def _values(self, field: Field) -> np.ndarray:
        from epidsl.runtime.series import Series, stored_block

        block = stored_block(self._request, self._batch.table, field)
        if block is not None:
            return field.totals(block)
        if field not in self._derived:
            values = np.full((len(self.ok), len(self.t), *field.shape), np.nan)
            for number in np.flatnonzero(self.ok).tolist():
                values[number] = Series(*self._batch.alone(number), is_one_of_many=True)(field)
            self._derived[field] = values
        return self._derived[field]

    @cached_property
    def _derived(self) -> dict[Field, np.ndarray]:
        return {}

    def _heading(self) -> str:
        failed = f", {(~self.ok).sum():,} failed" * (not self.ok.all())
        return f"{super()._heading()}; the median of {len(self.ok):,} {self._batch.axis}s{failed}"

    def _typical(self, totals: np.ndarray) -> np.ndarray:
        return np.median(totals[self.ok], axis=0) if self.ok.any() else totals[0]
