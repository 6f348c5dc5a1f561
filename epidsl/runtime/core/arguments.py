"""Checks what callers pass. Every refusal is a `ValueError` that names the argument."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from datetime import date, datetime
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias, TypeGuard, TypeVar

import numpy as np

from epidsl import limits
from epidsl.errors import clip, unknown_name
from epidsl.runtime.core.spec import Field

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from pandas import DataFrame, Series
    from scipy.sparse import sparray

Found = TypeVar("Found")

# What callers pass, before it is checked.
Values: TypeAlias = Mapping[str, object]
"""From names to numbers, arrays, dates or pandas objects: `params`, or a state."""
Times: TypeAlias = "ArrayLike | Sequence[date]"
Names: TypeAlias = str | Iterable[str]


_MAX_EXACT_INTEGER = 2**53  # in a float
_ZONE = re.compile(r"(\d:\d\d(?:\.\d+)?) ?(?:Z|[+-]\d\d(?::?\d\d)?)$")


def is_pandas(value: object) -> TypeGuard[Series | DataFrame]:
    """Without importing pandas. An xarray object has `loc` too, but no list of axes."""
    return hasattr(value, "loc") and isinstance(getattr(value, "axes", None), list)


def is_sparse(value: object) -> TypeGuard[sparray]:
    """Without importing scipy."""
    return hasattr(value, "tocoo")


def spelling(name: object) -> str:
    """As the compiler spells a name. Python itself turns the micro sign into mu in keywords."""
    return unicodedata.normalize("NFC", str(name)).replace("\u00b5", "\u03bc")


def stem_of(name: object) -> str:
    """`beta`, of `beta[2]`."""
    return spelling(name).partition("[")[0].strip()


def look_up(kind: str, name: str, known: Mapping[str, Found]) -> Found:
    found = known.get(name) or known.get(spelling(name))
    if found is None:
        raise ValueError(unknown_name(kind, name, known))
    return found


def items(argument: str, values: Values) -> Iterable[tuple[str, object]]:
    """Of a dict, or of anything like one, such as a pandas series."""
    try:
        return values.items()
    except AttributeError:
        raise ValueError(f"`{argument}` must be a dict from names to values") from None


def name_list(argument: str, names: Names) -> list[str]:
    try:
        listed = [names] if isinstance(names, str) else list(names)
    except TypeError:
        listed = []
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"`{argument}` must list at least one name, and only names")
    return listed


def numbers(what: str, value: object) -> np.ndarray:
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


def with_dates(what: str, value: object, start_date: str | None) -> object:
    """Dates as days since the model's first; anything else as it is."""
    if isinstance(value, int | float | range) or is_sparse(value):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        return value
    first = array.flat[0] if array.size else None
    is_text = isinstance(first, str) and re.match(r"\d{4}-\d\d-\d\d", first)
    if not (is_text or isinstance(first, date | np.datetime64)):
        return value
    if start_date is None:
        raise ValueError(f"{what} holds dates, but the model's `time` line has none")
    try:
        if array.dtype.kind != "M":
            array = np.reshape([_without_zone(each) for each in array.flat], array.shape)
        return (array.astype("datetime64[us]") - np.datetime64(start_date)) / np.timedelta64(1, "D")
    except ValueError:
        raise ValueError(f"{what} must be dates such as 2020-03-31, or numbers") from None


def _without_zone(moment: object) -> object:
    """The day and hour that it shows. numpy would move it to UTC, and so perhaps to another day."""
    if isinstance(moment, datetime):
        return moment.replace(tzinfo=None)
    return _ZONE.sub(r"\1", moment) if isinstance(moment, str) else moment


def shaped(field: Field, value: object, start_date: str | None = None) -> np.ndarray:
    """One number, or an array in a field's shape."""
    what = f"`{field.name}`"
    array = numbers(what, with_dates(what, in_level_order(field, value, 0, start_date), start_date))
    if field.space and array.ndim and array.shape == field.index_shape:  # the same in every cell
        array = np.broadcast_to(array.reshape(array.shape + (1,) * len(field.space)), field.shape)
    if array.shape not in ((), field.shape):
        wanted = (
            f"shape {field.shape}, for {', '.join(field.axes)}," if field.axes else "one number,"
        )
        raise ValueError(f"{what} takes {wanted} but was given shape {array.shape}")
    return array


def assign(buffer: np.ndarray, field: Field, value: object, start_date: str | None = None) -> None:
    """Set a whole field. One number fills it, and a compartment's values enter its first stage."""
    is_short_whole = type(value) is int and abs(value) < _MAX_EXACT_INTEGER
    if not (is_short_whole or (isinstance(value, float) and math.isfinite(value))):
        value = shaped(field, value, start_date).ravel()
    if field.stages > 1:
        buffer[field.place] = 0.0
    buffer[field.start : field.place.stop : field.stages] = value


def has_infinity(value: object) -> bool:
    if isinstance(value, int | float):
        return abs(value) == math.inf
    try:
        return bool(np.isinf(np.asarray(value, float)).any())
    except (TypeError, ValueError, OverflowError):
        return False


def infinity_replaced(field: Field, value: object, default: float | np.ndarray) -> np.ndarray:
    array = np.asarray(in_level_order(field, value), float)
    is_infinite = np.isinf(array)
    return np.where(
        shaped(field, is_infinite), default, shaped(field, np.where(is_infinite, 0.0, array))
    )


def one_number(name: str, value: object, start_date: str | None = None) -> float:
    """The value of one level."""
    array = numbers(f"`{name}`", with_dates(f"`{name}`", value, start_date))
    if array.ndim:
        raise ValueError(f"`{name}` takes one number, but was given shape {array.shape}")
    return float(array)


def in_level_order(
    field: Field, value: object, skip: int = 0, start_date: str | None = None
) -> object:
    """A pandas object that is labelled with the levels is matched by label, not by position."""
    if not is_pandas(value):
        return value
    from epidsl.runtime.core import labelled

    return labelled.in_level_order(field, value, skip, start_date)


def positive(argument: str, value: object) -> float:
    if isinstance(value, int | float | np.integer | np.floating) and value > 0:
        return float(value)
    raise ValueError(f"`{argument}` must be a positive number, not {clip(repr(value), 60)}")


def checked_times(
    times: object, start_date: str | None = None, what: str = "`times`"
) -> np.ndarray:
    count = times.size if isinstance(times, np.ndarray) else operator.length_hint(times)
    if count > limits.TIMES:
        raise ValueError(f"{what} may hold at most {limits.TIMES:,} times")
    array = numbers(what, with_dates(what, times, start_date))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{what} must be a list of output times, such as range(101)")
    if not (array[1:] > array[:-1]).all():
        raise ValueError(f"{what} must increase")
    return array


def declared_times(time: tuple[str, str, str] | None) -> np.ndarray:
    """The times of a `time` line. With a step of 0.1 the fourth is 0.3, not 3 * 0.1."""
    if time is None:
        raise ValueError("the model has no `time` line, so `times` must be given")
    start, end, step = map(Fraction, time)
    count = math.ceil((end - start) / step)
    unit = math.lcm(start.denominator, step.denominator)
    unit = unit if unit < _MAX_EXACT_INTEGER else 1
    times = (float(start * unit) + float(step * unit) * np.arange(count + 1)) / unit
    times[-1] = float(end)
    return checked_times(np.delete(times, -2) if times[-2] >= times[-1] else times)
