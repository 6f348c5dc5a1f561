"""The warnings that a finished fit may earn."""

from __future__ import annotations

import math
import re

import numpy as np
from scipy.special import log_ndtr

from epidsl.codes import Code
from epidsl.errors import listing, warn_as
from epidsl.runtime.fitting.observations import Data, Observed, is_running_total, rises_in
from epidsl.runtime.fitting.optimiser import Point
from epidsl.runtime.fitting.profile_likelihood import Interval
from epidsl.runtime.fitting.unknowns import Unknowns

# A fit is poor if more than this share of the values lie in tails that have this probability.
_MAX_IMPLAUSIBLE_SHARE, _IMPLAUSIBLE = 0.5, 1e-6
_MAX_CHANCE = 0.01  # that counts with the fitted noise would fall as seldom as these do
_EXACT = 0.01  # a relative misfit; under it the data are the model's own curve, with no noise
_SAYS_CUMULATIVE = re.compile(r"(?i)[ck]umul|(^|[^a-z])cum|running|to.date")


def warn_of_estimates(unknowns: Unknowns, best: Point, intervals: list[Interval]) -> None:
    if not best.converged:
        message = "the search did not settle, so the estimates and intervals may be wrong"
        warn_as(Code.NOT_CONVERGED, message, "start from other values, or estimate fewer")
    pairs = list(zip(unknowns.each, intervals, strict=True))
    unsure = [f"`{one.label}`" for one, interval in pairs if not interval.is_sure]
    if unsure and best.converged:
        message = f"the profile did not settle for {listing(unsure)}, whose interval may be wider"
        warn_as(Code.NOT_CONVERGED, message, "estimate fewer parameters, or give them bounds")
    if loose := [f"`{one.label}`" for one, interval in pairs if not interval.is_identified]:
        message = f"the data cannot identify {listing(loose, 40)}"
        hint = "very different values fit about as well; fix a parameter, or observe more"
        warn_as(Code.NOT_IDENTIFIED, message, hint)


def warn_of_data(data: Data, fitted: list[np.ndarray]) -> None:
    """The intervals are only as good as the model, and are narrowest where it is worst."""
    for observed, given in zip(data.series, fitted, strict=True):
        if not len(values := observed.values):
            continue
        name = observed.observation.name
        low, high = observed.observation.distribution.frozen(given).interval(1 - _IMPLAUSIBLE)
        share = float(np.mean((values < low) | (values > high)))
        if _looks_cumulative(observed, given, is_poor=share > _MAX_IMPLAUSIBLE_SHARE):
            message = f"`{name}` looks cumulative: it hardly ever falls, but is fitted as incidence"
            hint = "if it is a running total, give `cumulative=True` or `--cumulative`"
            warn_as(Code.LOOKS_CUMULATIVE, message, hint)
        if share > _MAX_IMPLAUSIBLE_SHARE:
            warn_as(
                Code.POOR_FIT,
                f"the fit makes {share:.0%} of `{name}` all but impossible, so its intervals "
                "mean nothing",
                "check the plot, the times and the start, and that counts are not cumulative",
            )


def _looks_cumulative(observed: Observed, given: np.ndarray, *, is_poor: bool) -> bool:
    """Incidence that grows fast never falls either, so the fitted noise says what to expect."""
    observation = observed.observation
    if observed.begins is not None or not observation.incidences or not is_running_total(observed):
        return False
    if is_poor or _SAYS_CUMULATIVE.search(observation.name):
        return True
    predicted, values = observation.distribution.frozen(given), observed.values
    mean, variance = predicted.mean(), np.maximum(predicted.var(), np.finfo(float).tiny)
    misfit = np.maximum(abs(values - mean) - observation.distribution.is_count, 0)
    if np.linalg.norm(misfit) < _EXACT * np.linalg.norm(values):
        return False
    before, after = rises_in(observed)
    # A count that stays the same has not fallen.
    rise = mean[after] - mean[before] + observation.distribution.is_count / 2
    chances = log_ndtr(rise / np.sqrt(variance[after] + variance[before]))
    has_fallen = values[after] < values[before]
    ways = math.log(math.comb(len(chances), int(has_fallen.sum())))
    return bool(chances[~has_fallen].sum() + ways < math.log(_MAX_CHANCE))
