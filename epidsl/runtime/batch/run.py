"""The result of many runs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from epidsl.errors import AnalysisError, one_warning_of_each_kind
from epidsl.runtime.core.arguments import Names, Times
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.display.progress import Progress
from epidsl.runtime.ode.request import Request
from epidsl.runtime.ode.simulation import Result
from epidsl.runtime.ode.starting import EndOfRun
from epidsl.runtime.results.run import Run

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

_MAX_COPIED = 1_000_000  # numbers; a larger series is a read-only view, to save memory


class Batch(Protocol):
    """What a `BatchRun` needs from the ensemble or the sweep behind it."""

    axis: str
    """What one of the runs is called."""
    ok: np.ndarray
    stats: dict[str, Any]

    @property
    def table(self) -> np.ndarray:
        """For each run, the table that it would have kept alone."""

    def alone(self, number: int) -> tuple[Request, Result]:
        """One run, with its own parameters."""

    def incidence(self, flow: Statement) -> np.ndarray:
        """Shaped (runs, times, levels)."""


class BatchRun(Run):
    """Many runs of one model: a stochastic ensemble, or a sweep over parameters.

    A model's `simulate_stochastic` and `sweep` return one. It is a `Run` whose every series has a
    first axis of runs or samples, so `runs["I"]` is shaped (runs, time, indices, space). A series
    of over a million numbers is a read-only view. Printing shows the median of the runs.

    Attributes:
        t: The output times, which all the runs share.
        dates: The same as numpy dates, or None if the model has no dates.
        coords: Each index's levels, and the cell centres of each axis of space.
        ok: Whether each run reached its end.
        stats: How the runs were made.

    Example:
        >>> sir = epidsl.load("sir.epi")
        >>> runs = sir.simulate_stochastic(range(11), runs=5, seed=1)
        >>> runs["I"].shape
        (5, 11)
        >>> (runs["S"] + runs["I"] + runs["R"])[:, -1].tolist()  # the population is closed
        [1000.0, 1000.0, 1000.0, 1000.0, 1000.0]
    """

    _MAX_COPIED = _MAX_COPIED

    def __init__(self, request: Request, batch: Batch) -> None:
        self._request, self._batch = request, batch
        self._series = {}

    @property
    def ok(self) -> np.ndarray:
        """Whether each run reached its end. A sample of a sweep that did not is NaN."""
        return self._batch.ok

    @property
    def stats(self) -> dict[str, Any]:
        """How the runs were made.

        An ensemble has its `method`, the `seed` that repeats it, and its totals of `moves` (firings
        of reactions) and `leaps`. A sweep has its number of `samples`, how many of them ran
        `in_lanes` (with SIMD) and how many `failed`, and the reason for the `first_failure`.
        """
        return dict(self._batch.stats)

    def _plain_column(self, name: str) -> None:
        return None

    def __getstate__(self) -> dict[str, Any]:
        """Views of the table would be pickled as copies of it."""
        return {"_request": self._request, "_batch": self._batch, "_series": {}}

    def rt(self, *, infected: Names | None = None) -> np.ndarray:
        """The effective reproduction number of each run, at each output time.

        It is the spectral radius of the next-generation matrix at the current susceptibles.

        Args:
            infected: The infected compartments of one strain; by default the `infected` line.

        Returns:
            An array shaped (runs, time), with NaN for a run that failed.

        Raises:
            AnalysisError: If the model has space or no infected compartments, or if the number is
                not defined at some time of some run.
            ValueError: If `infected` names no compartment, or `outputs` left out a compartment.

        Example:
            For an SIR model it is beta / gamma * S / N, and here S / N starts at 0.999.

            >>> sir = epidsl.load("sir.epi")
            >>> runs = sir.sweep({"beta": [0.2, 0.3]}, range(3))
            >>> runs.rt()[:, 0].round(3).tolist()
            [1.998, 2.997]
        """
        numbers = np.full((len(self.ok), len(self.t)), np.nan)
        self._over_each(lambda number, run: np.copyto(numbers[number], run.rt(infected=infected)))
        return numbers

    def front_speed(self, name: str, direction: ArrayLike = 1) -> np.ndarray:  # type: ignore[override]
        """The speed of a travelling front, in each sample of a sweep.

        The front is the outermost point at half the last peak. Its speed is measured over the
        second half of the output times.

        Args:
            name: A compartment or a let. An indexed name is summed, and `"I[2]"` is one level.
            direction: 1 or -1 along the first axis of space, or a vector in two dimensions.

        Returns:
            A speed for each sample, with NaN for one that failed.

        Raises:
            AnalysisError: If the model has no space or under three output times, or if in some
                sample there is no front or it reaches the edge.
            ValueError: If `name` is unknown, or `direction` is no direction.

        Example:
            In this model, fronts tend to the speed 2 * sqrt(1 - lambda).

            >>> wave = epidsl.load("sir_diffusion.epi")
            >>> runs = wave.sweep({"lambda": [0.51, 0.75]}, range(0, 201, 20))
            >>> runs.front_speed("I").round(1).tolist()
            [1.4, 1.0]
        """
        if not self._request.system.spec.space:
            return np.asarray(super().front_speed(name, direction))  # which refuses
        speeds = np.full(len(self.ok), np.nan)
        self._over_each(lambda number, run: speeds.put(number, run.front_speed(name, direction)))
        return speeds

    def plot(
        self, *names: str, kind: str | None = None, t: Times | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the median, in bands that hold 50% and 90% of the runs at each time.

        Args:
            *names: Compartments, lets or flows' labels; by default the compartments. Each is summed
                over its indices and integrated over space, and `"I[2]"` is one level.
            kind: None or "total", since many runs are drawn only as totals.
            t: Must be None, since all times are drawn.
            ax: The matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.

        Raises:
            AnalysisError: If every run failed.
            ValueError: If a name is unknown, or for any other `kind` or `t`.

        Example:
            >>> sir = epidsl.load("sir.epi")
            >>> ax = sir.simulate_stochastic(runs=20, seed=1).plot("I", "R")
            >>> [line.get_label() for line in ax.lines]
            ['I', 'R']
        """
        from epidsl.runtime.display.plots import plot_bands

        if kind not in (None, "total") or t is not None:
            raise ValueError("many runs are drawn only as totals against time")
        self._require_some()
        series = [
            (name, self._over_space(*self._one_level(name))[self.ok])
            for name in names or self._plotted
        ]
        return plot_bands(self._clock, series, f"{self._title}: median, 50% and 90%", ax)

    def _over_each(self, visit: Callable[[int, Run], object]) -> None:
        """Visit each good run as if it were alone, and give one warning of each kind."""
        from epidsl.runtime.results.grid_run import GridRun

        kind = GridRun if self._request.system.spec.space else Run
        with one_warning_of_each_kind(), Progress("Working") as progress:
            for number in np.flatnonzero(self.ok).tolist():
                try:
                    visit(number, kind(*self._batch.alone(number)))
                except AnalysisError as error:
                    raise AnalysisError(f"in {self._batch.axis} {number}, {error}") from None
                progress.update(number / len(self.ok))

    def _end(self) -> EndOfRun:
        raise ValueError("`initial` takes one run, and not the many of a sweep or an ensemble")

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
        from epidsl.runtime.ode.series import Series, stored_block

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
        if not self.ok.any():
            return np.asarray(totals[0])
        # A few times at once, because a median copies what it sorts.
        pieces = np.array_split(totals, min(totals.size // _MAX_COPIED + 1, len(self.t)), axis=1)
        return np.concatenate([np.median(piece[self.ok], axis=0) for piece in pieces])
