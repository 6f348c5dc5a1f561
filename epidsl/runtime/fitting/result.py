"""The result of a fit."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from epidsl.errors import listing
from epidsl.runtime.core.arguments import Times, Values
from epidsl.runtime.core.mappings import ByLevel, Estimates
from epidsl.runtime.display.tables import as_html, as_lines
from epidsl.runtime.fitting.observations import Data
from epidsl.runtime.fitting.optimiser import Point
from epidsl.runtime.fitting.profile_likelihood import Interval
from epidsl.runtime.fitting.unknowns import Unknowns
from epidsl.runtime.ode.request import RunOptions, make_request
from epidsl.runtime.ode.signs import warn_of_signs
from epidsl.runtime.ode.simulation import integrate
from epidsl.runtime.results.run import Run

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


class Fitted(NamedTuple):
    """The data, and what the model makes of them at the estimates."""

    data: Data
    arguments: list[np.ndarray]
    """Of each series' distribution, at each of its values."""
    times: np.ndarray
    means: dict[str, np.ndarray]
    run: Run


class Fit:
    """Maximum-likelihood estimates, with 95% profile-likelihood confidence intervals.

    A model's `fit` returns one. Print it for a table, which also marks each parameter that the
    data cannot identify.

    Attributes:
        params: The estimates by name, as `params=` takes them. A parameter with an index is a whole
            array, and a key such as `"beta[2]"` gives one level. A call that is given this dict,
            its `.copy()` or `params | {...}` also uses the values that the fit was given.
        all_params: A plain dict of the estimates and those values, for scenarios and for saving.
        expected: A DataFrame of the fitted mean of each observed column, by time.
        intervals: For each estimated name, (low, high); two arrays for an indexed name. An end that
            the data leave open is the parameter's bound, 0 or infinity.
        loglik: The log-likelihood at the estimates, with its constants.
        aic: Akaike's information criterion: twice the number of estimates, less twice `loglik`.
        converged: Whether this is a local optimum that no other start and no profile improved on.
        run: The fitted model's `Run`, at the start and at each observed time.

    Example:
        The estimate of a Poisson rate is the mean of the counts.

        >>> import pandas
        >>> model = epidsl.loads('''
        ... param rate = 1
        ... compartment X
        ... arrival: -> X @ rate
        ... observe cases ~ poisson(incidence(arrival))
        ... ''')
        >>> data = pandas.DataFrame({"t": [1, 2, 3, 4], "cases": [8, 12, 9, 11]})
        >>> fit = model.fit(data, ["rate"])
        >>> round(fit.params["rate"], 2)
        10.0
        >>> [round(end, 1) for end in fit.intervals["rate"]]
        [7.2, 13.4]
    """

    def __init__(
        self,
        unknowns: Unknowns,
        best: Point,
        intervals: list[Interval],
        given: dict[str, object],
        fitted: Fitted,
    ) -> None:
        self._system = fitted.run._request.system
        self._spec, self._data, self._fitted = self._system.spec, fitted.data, fitted
        self._rows = [
            (one.label, one.value(x), interval)
            for one, x, interval in zip(unknowns.each, best.x.tolist(), intervals, strict=True)
        ]
        params, ends = Estimates(), ByLevel()
        params.given, params.start = given, self._data.timeline.start
        params.update(unknowns.params(best.x))
        for one, (label, value, (low, high, *_)) in zip(unknowns.each, self._rows, strict=True):
            params.levels[label], ends.levels[label] = value, (low, high)
            if "[" in one.name or not one.field.axes:
                key = one.name if one.field.axes else label
                params.levels[key], ends[key] = value, (low, high)
            else:
                blank = np.empty(one.field.shape), np.empty(one.field.shape)
                lows, highs = ends.setdefault(one.field.name, blank)
                lows.flat[one.offset], highs.flat[one.offset] = low, high

        self.params: dict[str, Any] = params
        self.intervals: dict[str, tuple[Any, Any]] = ends
        self.loglik = -best.cost
        self.aic = 2 * len(best.x) + 2 * best.cost
        self.converged = best.converged
        self.run = fitted.run

    @property
    def all_params(self) -> dict[str, Any]:
        """A new plain dict of the estimates and the values that the fit was given."""
        return copy.deepcopy(self._system.parameters.with_context(self.params))

    @property
    def expected(self) -> pandas.DataFrame:
        """The fitted mean of each observed column and level, by the end of each row's interval."""
        import pandas

        timeline = self._data.timeline
        clock = timeline.clock(self._fitted.times)
        index = pandas.Index(clock, name="t" if timeline.origin is None else "date")
        return pandas.DataFrame(self._fitted.means, index)

    def simulate(self, times: Times | None = None, *, params: Values | None = None) -> Run:
        """A run with the estimates and the values that the fit was given, from the fit's start.

        Args:
            times: Increasing output times or dates, which may all be later than the start. By
                default those of the model's `time` line, or else those of the data.
            params: Values to use in place of any of those, as for a scenario.

        Returns:
            A `Run`.

        Raises:
            ValueError: If an argument is at fault, or `times` begin before the start.
            SimulationError: If the run cannot go on, as when a rate is not finite.

        Example:
            With R0 below 1, the outbreak would have died out.

            >>> outbreak = epidsl.load("outbreak.epi")
            >>> fit = outbreak.fit("outbreak_cases.csv", ["beta", "rho", "I0", "k"])
            >>> run = fit.simulate(["2024-06-30"], params={"beta": 0.2})
            >>> bool(run["I"][0] < 1)
            True
        """
        timeline, spec = self._data.timeline, self._spec
        values = self.params | self._system.parameters.with_context(params)
        if times is None and (
            spec.time is None or timeline.start >= self._system.default_times[-1]
        ):
            times = self.run.t
        when: Any = None if times is None else timeline.days(times)
        request = make_request(self._system, RunOptions(when, values, start=timeline.start))
        warn_of_signs(request, result := integrate(request))
        return Run(request, result)

    def plot(self, *names: str, ax: Axes | None = None) -> Axes:
        """Draw the data, the fit and a 95% predictive band.

        The band shows the noise of observation at the estimates, and not their uncertainty.

        Args:
            *names: Observed columns, or levels of one such as `"cases[North]"`; by default all.
                At most ten series are drawn.
            ax: The matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.

        Raises:
            ValueError: If a name is no observed column or level that has values.

        Example:
            >>> outbreak = epidsl.load("outbreak.epi")
            >>> fit = outbreak.fit("outbreak_cases.csv", ["beta", "rho"])
            >>> ax = fit.plot("cases")
            >>> [text.get_text() for text in ax.get_legend().get_texts()]
            ['cases', 'fit', '95% predictive band']
        """
        from epidsl.runtime.fitting.plots import plot_fit

        return plot_fit(
            self._data, self._fitted.arguments, names, self._spec.title or self._spec.name, ax
        )

    def __repr__(self) -> str:
        return "\n".join([self._heading(), *as_lines(self._table()), self._footing()])

    def _repr_html_(self) -> str:
        return as_html(self._table(), self._heading(), self._footing())

    def _heading(self) -> str:
        count, timeline = sum(len(each.values) for each in self._data.series), self._data.timeline
        values = f"{count:,} value{'s' * (count > 1)}"
        heading = f"Fit of {self._spec.name} to {values}, from {timeline.moment(timeline.start)}"
        plain = [each.observation for each in self._data.series if each.begins is None]
        if any(window is None for each in plain for _, window, _ in each.incidences):
            heading += f", with incidence over {timeline.interval_text}"
        heading += " from each date" * timeline.is_dated_at_start
        assert self._spec.observed is not None
        present = {each.observation.name for each in self._data.series}
        absent = [c["label"] for c in self._spec.observed["columns"] if c["label"] not in present]
        return heading + f"; the data have no {listing(absent)}" * bool(absent)

    def _footing(self) -> str:
        verdict = "" if self.converged else "; not converged"
        return f"log-likelihood {self.loglik:.3f}, AIC {self.aic:.3f}{verdict}"

    def _table(self) -> list[list[str]]:
        rows = [["", "estimate", "95% from", "to", ""]]
        for label, value, (low, high, is_identified, is_sure, _) in self._rows:
            numbers = [f"{number:.5g}" for number in (value, low, high)]
            note = "not identified" if not is_identified else "" if is_sure else "may be wider"
            rows.append([label, *numbers, note])
        return rows
