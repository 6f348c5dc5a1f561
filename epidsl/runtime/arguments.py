"""Checks what callers pass. Every refusal is a `ValueError` that names the argument."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np

from epidsl.errors import clip, unknown_name
from epidsl.runtime.spec import Field

Found = TypeVar("Found")

MOST_TIMES = 100_000_000


def spelling(name: object) -> str:
    """As the compiler spells a name. Python itself turns the micro sign into mu in keywords."""
    return unicodedata.normalize("NFC", str(name)).replace("\u00b5", "\u03bc")


def look_up(kind: str, name: str, known: Mapping[str, Found]) -> Found:
    found = known.get(name) or known.get(spelling(name))
    if found is None:
        raise ValueError(unknown_name(kind, name, known))
    return found


def items(argument: str, values: Any) -> Iterable[tuple[str, Any]]:
    try:
        return values.items()  # type: ignore[no-any-return]
    except AttributeError:
        raise ValueError(f"`{argument}` must be a dict from names to values") from None


def name_list(argument: str, names: Any) -> list[str]:
    try:
        listed = [names] if isinstance(names, str) else list(names)
    except TypeError:
        listed = []
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"`{argument}` must list at least one name")
    return listed


def numbers(what: str, value: Any) -> np.ndarray:
    """A new array of finite floats."""
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        is_masked = hasattr(value, "filled") and np.ma.is_masked(value)
        if is_masked or array.dtype.kind not in "biufO":
            raise TypeError
        array = array.astype(float, order="C")
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} must be real numbers, not {clip(repr(value), 60)}") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{what} must be finite, but has NaN or infinity")
    return array


def assign(buffer: np.ndarray, field: Field, value: Any) -> None:
    """Set a whole field. One number fills it."""
    if type(value) is float and math.isfinite(value):
        buffer[field.place] = value
        return
    array = numbers(f"`{field.name}`", _in_level_order(field, value))
    if array.shape not in ((), field.shape):
        wanted = (
            f"shape {field.shape}, for {', '.join(field.axes)}," if field.axes else "one number,"
        )
        raise ValueError(f"`{field.name}` takes {wanted} but was given shape {array.shape}")
    buffer[field.place] = array.ravel()


def _in_level_order(field: Field, value: Any) -> Any:
    """A pandas object that is labelled with the levels is matched by label, not by position."""
    if not hasattr(value, "loc") or not isinstance(axes := getattr(value, "axes", None), list):
        return value
    chosen = []
    for labels, levels in zip(axes, field.levels, strict=False):
        if len(labels) == len(levels) and set(labels) == set(levels):
            chosen.append(list(levels))
        elif list(labels) == list(range(len(labels))):
            chosen.append(list(labels))
        else:
            raise ValueError(f"`{field.name}` is labelled, but not with the levels of its index")
    return value.loc[tuple(chosen) if len(chosen) > 1 else chosen[0]] if chosen else value


def positive(argument: str, value: Any) -> float:
    if isinstance(value, int | float | np.integer | np.floating) and value > 0:
        return float(value)
    raise ValueError(f"`{argument}` must be a positive number, not {clip(repr(value), 60)}")


def checked_times(times: Any) -> np.ndarray:
    array = numbers("`times`", times)
    if array.ndim != 1 or not array.size:
        raise ValueError("`times` must be a list of output times, such as range(101)")
    if not (array[1:] > array[:-1]).all():
        raise ValueError("`times` must increase")
    return array


def declared_times(time: tuple[str, str, str] | None) -> np.ndarray:
    """The times of a `time` line. With a step of 0.1 the fourth is 0.3, not 3 * 0.1."""
    if time is None:
        raise ValueError("the model has no `time` line, so `times` must be given")
    start, end, step = map(Fraction, time)
    count = math.ceil((end - start) / step)
    if count >= MOST_TIMES:
        raise ValueError(
            f"the `time` line asks for more than {MOST_TIMES:,} outputs; lengthen its step"
        )
    unit = math.lcm(start.denominator, step.denominator)
    unit = unit if unit < 2**53 else 1
    times = (float(start * unit) + float(step * unit) * np.arange(count + 1)) / unit
    times[-1] = float(end)
    return checked_times(np.delete(times, -2) if times[-2] >= times[-1] else times)
