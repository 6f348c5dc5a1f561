"""A fit, from a caller's arguments to its result."""

from __future__ import annotations

import copy

import numpy as np

from epidsl.runtime.core.arguments import Names, Values, stem_of
from epidsl.runtime.core.system import System
from epidsl.runtime.display.progress import Progress
from epidsl.runtime.fitting.checks import warn_of_data, warn_of_estimates
from epidsl.runtime.fitting.likelihood import RTOL, Likelihood, Predictor
from epidsl.runtime.fitting.observations import DataOptions, DataSource, read_data
from epidsl.runtime.fitting.optimiser import (
    TIGHT,
    Point,
    best_of_starts,
    descend,
    polish,
    runs_away,
)
from epidsl.runtime.fitting.profile_likelihood import (
    BetterOptimum,
    Interval,
    Profiles,
    with_combinations,
)
from epidsl.runtime.fitting.result import Fit, Fitted
from epidsl.runtime.fitting.unknowns import Unknowns
from epidsl.runtime.ode.request import RunOptions, make_request
from epidsl.runtime.ode.signs import warn_of_signs
from epidsl.runtime.ode.simulation import integrate
from epidsl.runtime.results.run import Run

_MAX_RESTARTS = 10  # from better optima that profiles find, of which there may be no end


class _FitProgress(Progress):
    """Advances once for each profile, and is redrawn at each run of the model."""

    share = 0.0

    def tick(self) -> None:
        self.update(self.share)


def fit(
    system: System, data: DataSource, estimate: Names, params: Values | None, options: DataOptions
) -> Fit:
    """Estimate some parameters, profile each, and warn of what makes the result doubtful."""
    if isinstance(estimate, str) and "[" not in estimate:
        estimate = [name.strip() for name in estimate.split(",")]
    given = copy.deepcopy(system.parameters.with_context(params))
    unknowns = Unknowns(system, estimate, given)
    cases = read_data(system.spec, data, options)
    fixed = {k: v for k, v in given.items() if stem_of(k) not in unknowns.starting_params}
    predictor = Predictor(system, cases, fixed | unknowns.starting_params)
    progress = _FitProgress("Fitting")
    with progress, np.errstate(all="ignore"):
        likelihood = Likelihood(predictor, cases, unknowns, progress.tick)
        likelihood.require_possible_start()
        best, intervals = _with_intervals(likelihood, best_of_starts(likelihood), progress)
    intervals = with_combinations(intervals)
    warn_of_estimates(unknowns, best, intervals)

    start, final = cases.timeline.start, fixed | unknowns.params(best.x)
    times = np.union1d(predictor.times, [start])
    request = make_request(system, RunOptions(times, final, rtol=RTOL, start=start))
    warn_of_signs(request, result := integrate(request))
    fitted = predictor(request.p)
    warn_of_data(cases, fitted)
    found = Fitted(cases, fitted, predictor.times, predictor.means(cases), Run(request, result))
    return Fit(unknowns, best, intervals, fixed, found)


def _with_intervals(
    likelihood: Likelihood, best: Point, progress: _FitProgress
) -> tuple[Point, list[Interval]]:
    """Starts again whenever a profile finds a better optimum."""
    count, restarts = len(best.x), 0
    while True:
        profiles, intervals = Profiles(likelihood, best, may_improve=restarts < _MAX_RESTARTS), []
        try:
            for k in range(count):
                progress.share = (k + 1) / (count + 1)
                intervals.append(profiles.interval(k))
        except BetterOptimum as better:
            best, restarts = (
                polish(likelihood, descend(likelihood, better.point.x, TIGHT)),
                restarts + 1,
            )
        else:
            is_false = profiles.was_beaten or runs_away(likelihood, best)
            return best._replace(converged=best.converged and not is_false), intervals
