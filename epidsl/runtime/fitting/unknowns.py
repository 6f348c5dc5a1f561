"""The estimated parameters, and the coordinates in which they are searched for.

A step of 1 in a coordinate is about a factor of e, so that one step size suits them all. A
positive parameter has its logarithm. One with a lower bound has log1p of its distance from that,
so that it can reach the bound. One of either sign has asinh.
"""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Names, Values
from epidsl.runtime.core.spec import Field
from epidsl.runtime.core.system import System

_SEARCH_LIMIT = 40.0  # of a coordinate that has no bound: a factor of 2e17, beyond a float's digits
# Where a coordinate turns from linear to logarithmic, as a share of the way from bound to start.
_KNEE = 0.01
# The change that shows whether a bound depends on an unknown: relative, and absolute for a start of
# 0. It is large, and no round number, so that a dependence does not hide by accident.
_RELATIVE_NUDGE, _MIN_NUDGE = 0.37, 0.01


@dataclass(frozen=True)
class Unknown:
    """One number. It is positive, or above a lower bound, or else of either sign."""

    name: str
    """As the caller wrote it."""
    field: Field
    offset: int
    start: float
    low: float
    high: float
    is_positive: bool

    @property
    def label(self) -> str:
        return self.field.label(self.offset)

    @property
    def _unit(self) -> float:
        if self.is_positive or math.isinf(self.low):
            return abs(self.start) or 1.0
        return _KNEE * (self.start - self.low or min(self.high - self.low, 1.0) or 1.0)

    def coordinate(self, value: float) -> float:
        if math.isinf(value) or (self.is_positive and value == 0):
            return _SEARCH_LIMIT if value > 0 else -_SEARCH_LIMIT
        if self.is_positive:
            return math.log(value / self._unit)
        if math.isinf(self.low):
            return math.asinh(value / self._unit)
        return math.log1p((value - self.low) / self._unit)

    def value(self, coordinate: float) -> float:
        if self.is_positive:
            return self._unit * math.exp(coordinate)
        if coordinate >= self.coordinate(self.high) and math.isfinite(self.high):
            return self.high
        if math.isinf(self.low):
            return self._unit * math.sinh(coordinate)
        return min(self.low + self._unit * math.expm1(coordinate), self.high)


class Unknowns:
    """All that is estimated. `start`, `lower` and `upper` are in coordinates."""

    def __init__(self, system: System, estimate: Names, params: Values | None) -> None:
        self._parameters, self._fields = system.parameters, system.spec.parameters
        self._base = system.parameters.vector(params)
        chosen = _chosen(system, estimate)
        self._places = [field.start + offset for _, field, offset in chosen]
        self.fields = list(dict.fromkeys(field for _, field, _ in chosen))
        self.starting_params = {field.name: field.read(self._base) for field in self.fields}
        counts = Counter(field for _, field, _ in chosen)
        whole = [field.name for field in self.fields if counts[field] == field.size]
        levels = [field.start + offset for _, field, offset in chosen if field.name not in whole]
        self._given = (*system.parameters.given_in(params), *whole, *levels)

        starts = self._base[self._places]
        self._moving = self._moving_bounds(starts)
        self.each = [self._unknown(*one, start) for one, start in zip(chosen, starts, strict=True)]
        self.start, self.lower, self.upper = np.array(
            [[one.coordinate(v) for v in (one.start, one.low, one.high)] for one in self.each]
        ).T

    def _moving_bounds(self, starts: np.ndarray) -> list[tuple[Field, int]]:
        """The bounds that are no plain limit on one coordinate, each as a field and a side."""
        bounded = [field for field in self._fields.values() if field.bounds]
        nudges = np.diag(_RELATIVE_NUDGE * abs(starts) + _MIN_NUDGE) if bounded else np.empty(0)
        vectors = [self._vector(starts + sign * nudge) for nudge in nudges for sign in (1, -1)]

        def moves(field: Field, side: int) -> bool:
            others = np.ones(len(field.stored(self._base)), bool)
            own = [
                k - field.start for k in self._places if k in range(field.start, field.place.stop)
            ]
            others[own if field in self.fields else []] = False
            return any(
                _limit(field, side, p) != _limit(field, side, self._base)
                or (field.stored(p) != field.stored(self._base))[others].any()
                for p in vectors
            )

        return [(field, side) for field in bounded for side in (0, 1) if moves(field, side)]

    def _unknown(self, name: str, field: Field, offset: int, start: float) -> Unknown:
        low, high = field.limits(self._base) or (0.0 if start > 0 else -math.inf, math.inf)
        low = -math.inf if (field, 0) in self._moving else low
        high = math.inf if (field, 1) in self._moving else high
        return Unknown(name, field, offset, float(start), low, high, start > 0 and not field.bounds)

    def _vector(self, values: np.ndarray | list[float]) -> np.ndarray:
        p = self._base.copy()
        p[self._places] = values
        self._parameters.derive(p, self._given)
        return p

    def vector(self, x: np.ndarray) -> np.ndarray:
        """The model's parameter vector at some coordinates."""
        return self._vector([one.value(k) for one, k in zip(self.each, x.tolist(), strict=True)])

    def slack(self, x: np.ndarray) -> np.ndarray:
        """How far inside each bound that moves the values are, relative to their size."""
        if not self._moving:
            return np.empty(0)
        p, parts = self.vector(x), []
        for field, side in self._moving:
            size = np.maximum(abs(field.stored(self._base)), abs(_limit(field, side, self._base)))
            inside = (field.stored(p) - _limit(field, side, p)) * (-1 if side else 1)
            parts.append(inside / np.where(size > 0, size, 1.0))
        return np.asarray(np.nan_to_num(np.concatenate(parts), nan=-1.0))

    def at_search_limit(self, x: np.ndarray) -> np.ndarray:
        """Which coordinates have gone as far as the search goes where there is no bound."""
        return np.asarray(abs(x) == _SEARCH_LIMIT)

    def params(self, x: np.ndarray) -> dict[str, float | np.ndarray]:
        """The estimated parameters at some coordinates, as `params=` takes them."""
        p = self.vector(x)
        return {field.name: field.read(p) for field in self.fields}


def _limit(field: Field, side: int, p: np.ndarray) -> float:
    return (field.limits(p) or (-math.inf, math.inf))[side]


def _chosen(system: System, estimate: Names) -> list[tuple[str, Field, int]]:
    """Each number to estimate: its name as written, its parameter, and its offset in that."""
    chosen: dict[tuple[Field, int], str] = {}
    for name in arguments.name_list("estimate", estimate):
        field = system.parameters.field_of(name)
        if field.name in system.spec.inputs:
            raise ValueError(
                f"the input `{field.name}` cannot be estimated; multiply it by a parameter, or "
                f"make it of one with `input {field.name} = b`"
            )
        if field.table is not None:
            raise ValueError(
                f"the sparse table `{field.name}` cannot be estimated; "
                "multiply it by a parameter, and estimate that"
            )
        start_date = system.spec.start_date
        for offset in [field.find(name, start_date)] if "[" in name else range(field.size):
            if (field, offset) in chosen:
                raise ValueError(f"`estimate` lists `{field.label(offset)}` twice")
            chosen[field, offset] = name
    return [(name, field, offset) for (field, offset), name in chosen.items()]
