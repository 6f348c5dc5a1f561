"""The distributions of `observe`: Poisson, negative binomial, binomial, normal and lognormal.

Each gives its log density with all constants, and its score, both exact up to round-off. Only a
negative binomial of large size uses Stirling's series, whose error there is under 1e-11.
Source of the series: Abramowitz and Stegun (1964), Handbook of Mathematical Functions, chapter 6.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
import scipy  # which imports its slow `stats` only on first use
from scipy.special import digamma, gammaln, xlog1py, xlogy

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

_MIN_STIRLING_SIZE = 1e3  # above it, differences of log-gamma functions would lose digits
_MIN_VARIANCE = 1e-12  # keeps the Fisher information finite where a mean is 0
# Relative to the mean. Such a negative binomial is all but Poisson, and scipy's p would round to 1.
_MAX_FROZEN_SIZE = 1e8
_SOLVER_ERROR = 1e-9  # how far a count may exceed a binomial's n from the model, relatively


class Distribution(ABC):
    """Its methods work element by element, and take its arguments as the rows of `given`."""

    roles: tuple[str, ...]
    """The names of its arguments."""
    needs: str
    """What `allows` tests, in words."""
    is_count = True

    @abstractmethod
    def allows(self, given: np.ndarray) -> np.ndarray:
        """Whether the arguments are in its parameter space."""

    @abstractmethod
    def log_density(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        """For counts, the logarithm of the probability mass."""

    @abstractmethod
    def scores(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        """The log density's partial derivative by each argument."""

    @abstractmethod
    def standardised(self, given: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        """Terms whose squares add up to about the Fisher information along a change."""

    @abstractmethod
    def frozen(self, given: np.ndarray) -> rv_frozen:
        """The same distribution in `scipy.stats`."""

    def centre(self, given: np.ndarray) -> np.ndarray:
        """The mean, or a lognormal's median."""
        return np.asarray(given[0])

    def mean(self, given: np.ndarray) -> np.ndarray:
        return self.centre(given)


def _ratio(count: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    """With 0/0 as 0, since a count of 0 has no logarithm of the divisor in its log density."""
    return np.where(count == 0, 0.0, count / divisor)


class Poisson(Distribution):
    roles, needs = ("mean",), "a mean of at least 0"

    def allows(self, given: np.ndarray) -> np.ndarray:
        return np.asarray(given[0] >= 0)

    def log_density(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        return np.asarray(xlogy(y, given[0]) - given[0] - gammaln(y + 1))

    def scores(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        return [_ratio(y, given[0]) - 1]

    def standardised(self, given: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        return [change[0] / np.sqrt(given[0] + _MIN_VARIANCE)]

    def frozen(self, given: np.ndarray) -> rv_frozen:
        return scipy.stats.poisson(given[0])


class NegativeBinomial(Distribution):
    """Overdispersed counts: the variance is mean + mean²/size."""

    roles, needs = ("mean", "size"), "a mean of at least 0 and a positive size"

    def allows(self, given: np.ndarray) -> np.ndarray:
        return np.asarray((given[0] >= 0) & (given[1] > 0))

    def log_density(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        mean, size = given
        # The logarithm of the rising factorial of `size` with y factors, over size**y.
        rising = np.where(
            size > _MIN_STIRLING_SIZE,
            (size + y - 0.5) * np.log1p(y / size) - y - y / (12 * size * (size + y)),
            gammaln(y + size) - gammaln(size) - y * np.log(size),
        )
        return np.asarray(
            rising + xlogy(y, mean) - (size + y) * np.log1p(mean / size) - gammaln(y + 1)
        )

    def scores(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        mean, size = given
        rising = np.where(
            size > _MIN_STIRLING_SIZE,
            np.log1p(y / size) + y / (2 * size * (size + y)) + (size**-2 - (size + y) ** -2) / 12,
            digamma(y + size) - digamma(size),
        )
        by_size = rising - np.log1p(mean / size) + (mean - y) / (size + mean)
        return [_ratio(y, mean) - (size + y) / (size + mean), by_size]

    def standardised(self, given: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        mean, size = given
        return [
            change[0] / np.sqrt(mean + mean**2 / size + _MIN_VARIANCE),
            change[1] * mean / ((size + mean) * np.sqrt(2 * size * (size + 1))),
        ]

    def frozen(self, given: np.ndarray) -> rv_frozen:
        mean, size = given[0], np.minimum(given[1], _MAX_FROZEN_SIZE * (1 + given[0]))
        return scipy.stats.nbinom(size, size / (size + mean))


class Binomial(Distribution):
    """`n` may come from the model, and so need not be an integer."""

    roles, needs = ("n", "p"), "an n of at least 0 and a p from 0 to 1"

    def allows(self, given: np.ndarray) -> np.ndarray:
        return np.asarray((given[0] >= 0) & (given[1] >= 0) & (given[1] <= 1))

    def log_density(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        n, p = given
        rest = np.maximum(n - y, 0)
        ways = gammaln(n + 1) - gammaln(y + 1) - gammaln(rest + 1)
        is_possible = y <= n * (1 + _SOLVER_ERROR)
        return np.where(is_possible, ways + xlogy(y, p) + xlog1py(rest, -p), -np.inf)

    def scores(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        n, p = given
        by_n = digamma(n + 1) - digamma(n - y + 1) + np.log1p(-p)
        return [by_n, _ratio(y, p) - _ratio(n - y, 1 - p)]

    def standardised(self, given: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        n, p = given
        return [(p * change[0] + n * change[1]) / np.sqrt(n * p * (1 - p) + _MIN_VARIANCE)]

    def frozen(self, given: np.ndarray) -> rv_frozen:
        return scipy.stats.binom(np.round(given[0]), given[1])

    def centre(self, given: np.ndarray) -> np.ndarray:
        return np.asarray(given[0] * given[1])


class Normal(Distribution):
    roles, needs, is_count = ("mean", "sd"), "a positive sd", False

    def allows(self, given: np.ndarray) -> np.ndarray:
        return np.asarray(given[1] > 0)

    def log_density(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        mean, sd = given
        return np.asarray(-0.5 * ((y - mean) / sd) ** 2 - np.log(sd * math.sqrt(2 * math.pi)))

    def scores(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        mean, sd = given
        return [(y - mean) / sd**2, (((y - mean) / sd) ** 2 - 1) / sd]

    def standardised(self, given: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        return [change[0] / given[1], math.sqrt(2) * change[1] / given[1]]

    def frozen(self, given: np.ndarray) -> rv_frozen:
        return scipy.stats.norm(*given)


class Lognormal(Normal):
    """`sd` is that of the logarithm."""

    roles, needs = ("median", "sd"), "a positive median and sd"

    def allows(self, given: np.ndarray) -> np.ndarray:
        return np.asarray((given[0] > 0) & (given[1] > 0))

    def log_density(self, y: np.ndarray, given: np.ndarray) -> np.ndarray:
        of_log = super().log_density(np.log(y), np.array([np.log(given[0]), given[1]]))
        return np.asarray(of_log - np.log(y))

    def scores(self, y: np.ndarray, given: np.ndarray) -> list[np.ndarray]:
        by_log, by_sd = super().scores(np.log(y), np.array([np.log(given[0]), given[1]]))
        return [by_log / given[0], by_sd]

    def standardised(self, given: np.ndarray, change: np.ndarray) -> list[np.ndarray]:
        by_log, by_sd = super().standardised(given, change)
        return [by_log / given[0], by_sd]

    def frozen(self, given: np.ndarray) -> rv_frozen:
        return scipy.stats.lognorm(given[1], scale=given[0])

    def mean(self, given: np.ndarray) -> np.ndarray:
        return np.asarray(given[0] * np.exp(given[1] ** 2 / 2))


DISTRIBUTIONS: dict[str, Distribution] = {
    "poisson": Poisson(),
    "negbin": NegativeBinomial(),
    "binomial": Binomial(),
    "normal": Normal(),
    "lognormal": Lognormal(),
}
