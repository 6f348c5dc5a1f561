"""How an answer moves with the parameters: elasticities, and the value that gives a wanted R0."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq

from epidsl.codes import Code
from epidsl.errors import AnalysisError, ModelWarning, listing, warn_as
from epidsl.runtime import arguments
from epidsl.runtime.analysis.reproduction import next_generation
from epidsl.runtime.analysis.setting import Setting
from epidsl.runtime.spec import Field

_STEP = 1e-4
_MOST_LEVELS = 400


Measure = Callable[[Setting], float]


def _moved(measure: Measure, setting: Setting, name: str, value: Any) -> float:
    """With one parameter moved, or NaN where that leaves no answer."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        try:
            return measure(setting.moved(name, value))
        except (AnalysisError, ValueError):
            return math.nan


def _r0(setting: Setting) -> float:
    return next_generation(setting, None).r0


def sensitivity(setting: Setting, what: str, measure: Measure) -> dict[str, float | np.ndarray]:
    base = measure(setting)
    if base == 0:
        raise AnalysisError(f"{what} is 0 at these values, so it has no elasticities")
    found = {
        name: _elasticities(setting, field, measure, base)
        for name, field in setting.system.spec.parameters.items()
    }
    if lacking := [name for name, value in found.items() if np.isnan(value).any()]:
        warn_as(
            Code.NO_ELASTICITY,
            f"{what} has no derivative by {listing(lacking)}: a change leaves no disease-free "
            f"state, or {what} has a corner there",
            "give balanced flows one parameter, or hold the state with `at=`",
        )
    return found


def _elasticities(
    setting: Setting, field: Field, measure: Measure, base: float
) -> float | np.ndarray:
    """One for each level or, where there are very many, one for scaling them all."""
    values = setting.value_of(field)

    def moved(level: Any, factor: float) -> float:
        changed = values * factor if level is None else values.copy()
        if level is not None:
            changed.flat[level] *= factor
        return _moved(measure, setting, field.name, changed)

    if not field.axes or field.size > _MOST_LEVELS:
        return _elasticity(functools.partial(moved, None), base)
    values, each = np.asarray(field.read(setting.p)), np.zeros(field.shape)
    for level in np.flatnonzero(values):
        each.flat[level] = _elasticity(functools.partial(moved, level), base)
    return each


def _elasticity(moved: Callable[[float], float], base: float) -> float:
    """By differences in the logarithms. NaN unless two of them agree."""

    def slope(step: float) -> float:
        ratio = moved(math.exp(step)) / base
        return math.log(ratio if ratio > 0 else math.nan) / step

    for step in (_STEP, _STEP / 30):  # the second tells a sharp bend from a corner or a jump
        first, second = slope(step), slope(-step)
        estimate = (first + second) / 2
        # One side is enough where a bound closes the other.
        if math.isnan(first) != math.isnan(second):
            first, second = (
                (first, slope(2 * step)) if math.isnan(second) else (second, slope(-2 * step))
            )
            estimate = 2 * first - second
        if math.isnan(estimate) or abs(first - second) <= 1e-3 * max(1.0, abs(estimate)):
            return estimate
    return math.nan


def solve_for(setting: Setting, name: str, target: Any) -> float:
    field, target = setting.one_number(name), arguments.positive("r0", target)
    start = float(field.stored(setting.p)[0])
    low, high = field.limits(setting.p) or (0.0 if start >= 0 else -math.inf, math.inf)
    seen = [_r0(setting)]

    def miss(value: float) -> float:
        seen.append(_moved(_r0, setting, field.name, value))
        return float(seen[-1] - target)

    if seen[0] == target:
        return start
    sides = [_brackets(miss, start, seen[0] - target, end) for end in (high, low)]
    for _ in range(45):
        for bracket in filter(None, (next(side, None) for side in sides)):
            value = float(brentq(miss, *bracket, xtol=1e-300, rtol=1e-14, disp=False))
            # With `S = N - 1` and N near 1e-16, round-off alone can give any R0.
            is_noise = (
                abs(value) < 1e-13 * abs(start)
                and abs(miss(1e-6 * start) + target - seen[0]) < 1e-6 * seen[0]
            )
            if is_noise:
                del seen[1:]
            elif abs(miss(value)) <= 1e-7 * target:
                return value
    if np.nanmax(seen) - np.nanmin(seen) <= 1e-9 * seen[0]:
        raise AnalysisError(f"R0 is {seen[0]:.6g} whatever the value of `{field.name}`")
    raise AnalysisError(
        f"no value of `{field.name}` from {low:g} to {high:g} was found that gives "
        f"R0 = {target:g}; those tried gave {np.nanmin(seen):.6g} to {np.nanmax(seen):.6g}"
    )


def _brackets(
    miss: Callable[[float], float], last: float, missed: float, end: float
) -> Iterator[tuple[float, float] | None]:
    """Walks towards one end in growing strides, giving each over which the sign changes."""
    stride = math.copysign(abs(last) / 4 or 1e-6, end - last)
    for _ in range(45 if end != last else 0):
        value = last + stride if abs(stride) < abs(end - last) else end
        found = miss(value)
        if math.isnan(found):  # R0 stops existing before here, so close in on that place
            end, stride = value, (value - last) / 2
            yield None
            continue
        yield (last, value) if found * missed <= 0 else None
        if value == end:
            return
        last, missed, stride = value, found, 2 * stride
