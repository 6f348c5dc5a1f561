"""The rows of a case series in the model's time: the start, and the reporting interval."""

from __future__ import annotations

import calendar
import contextlib
from collections.abc import Collection
from datetime import date, datetime, timedelta
from fractions import Fraction
from typing import NamedTuple, TypeAlias

import numpy as np

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.runtime.core.arguments import with_dates
from epidsl.runtime.core.spec import Spec
from epidsl.runtime.ode.starting import first_time
from epidsl.tables.cases import Cases
from epidsl.tables.dates import Interval, is_date, lone_date
from epidsl.tables.headings import side_of
from epidsl.tables.table import Row
from epidsl.tables.times import date_in_digits, place_in_weeks

_DAY = timedelta(days=1)
_SLACK = 1e-3  # of an interval, for times that were rounded when they were written
_MAX_PLAIN_GAP = 1.5  # in intervals; a longer gap is nearer to two, so a row was left out

Start: TypeAlias = float | str | date | np.datetime64 | None
"""When `init` holds, as a caller may give it."""


class Dating(NamedTuple):
    """What places a table's rows in time, beside their own cells."""

    start: float | datetime | None
    dated: str | None
    windows: Collection[float | None]
    """Of the incidences that are observed; None is the reporting interval."""


class Timeline:
    """A row's time is the end of its interval.

    `of_rows` has each row's, `times` the distinct ones, and `start` that of `init`.
    """

    def __init__(self, spec: Spec, cases: Cases, dating: Dating) -> None:
        self._cases, start = cases, dating.start
        first = first_time(spec) or 0.0
        self.origin = datetime.fromisoformat(spec.start_date) if spec.start_date else None
        """The date at t = 0."""
        ends = [time.end if isinstance(time, Interval) else time for time in cases.times]
        if dating.dated == "last" and not isinstance(cases.times[0], Interval):
            ends = [end + _DAY if isinstance(end, datetime) else end + 1 for end in ends]
        self._measure(ends)
        self.is_dated_at_start = self._begins_rows(dating)
        if self.is_dated_at_start:
            self._measure(ends := self._ends_of(ends, dating.windows))
        dates = sorted({time for time in ends if isinstance(time, datetime)})

        if dates and self.origin is None:
            if isinstance(start, float):
                raise ValueError(
                    "the data has dates and the model has none, so give a date as `start`"
                )
            self.origin = (start or self._earlier(dates[0])) - first * _DAY
        elif isinstance(start, datetime) and self.origin is None:
            raise ValueError("`start` is a date, but neither the model nor the data has dates")
        self.start = first if start is None else _days(start, self.origin)
        self.of_rows = np.array([_days(time, self.origin) for time in ends])
        self.times = np.unique(self.of_rows)
        if start is None and not dates:
            self._require_near(spec)

    def _measure(self, ends: list[float | datetime]) -> None:
        """Find the reporting interval: in months, if all rows are on one day of the month."""
        dates = sorted({time for time in ends if isinstance(time, datetime)})
        spans = sorted({time for time in self._cases.times if isinstance(time, Interval)})
        self._month_day = _day_of_month(sorted({*dates, *(span.begin for span in spans)}))

        def tick(time: float | datetime) -> float:
            if isinstance(time, datetime) and self._month_day:
                return 12.0 * time.year + time.month
            return _days(time, min(dates[:1], default=None))

        self._ticks = np.unique([tick(time) for time in ends])
        self._interval = _commonest(np.diff(self._ticks))
        if spans:
            lengths = [tick(span.end) - tick(span.begin) for span in spans]
            self._interval = lengths[0]
            for span in (
                s for s, length in zip(spans, lengths, strict=True) if length != lengths[0]
            ):
                row = self._cases.table.rows[1 + self._cases.times.index(span)]  # type: ignore[arg-type]
                problem, hint = "it is not as long as the first interval", "use one length"
                raise self._cases.table.error(
                    Code.BAD_CELL, row, self._cases.time_column, problem, hint
                )

    def _begins_rows(self, dating: Dating) -> bool:
        table, column = self._cases.table, self._cases.time_column
        if isinstance(self._cases.times[0], Interval):
            return False
        # With no incidence, a value is that of its own date.
        if dating.dated or not dating.windows:
            return dating.dated == "start"
        side = side_of(table.rows[0].cells[column])
        place = place_in_weeks(table, self._cases.times)
        problem, meant = "", "start"
        if side is None and side_of(table.title) == "start":
            problem = "the title says that the dates begin their intervals"
        elif side is None and self._month_day == 1 and len(self._ticks) > 2:
            problem = "each date is the first of a month"
        elif side != "start" and place:
            problem = f"each date is the {place} day of the week that is numbered beside it"
            meant = "start" if place == "first" else "last"
        if problem:
            problem += ", but its interval is taken to end as that day begins"
            hint = f'give dated="{meant}" or, to keep this, dated="end"'
            table.warn(Code.DOUBTFUL_TIMES, table.rows[0], column, problem, hint)
        return side == "start"

    def _ends_of(
        self, begins: list[float | datetime], windows: Collection[float | None]
    ) -> list[float | datetime]:
        """One window that all incidences share is as long as a row's interval."""
        window = next(iter(windows)) if len(set(windows)) == 1 else None

        def end(begin: float | datetime) -> float | datetime:
            if isinstance(begin, datetime):
                return begin + window * _DAY if window else self._earlier(begin, -1)
            return begin + (window or self.interval)

        return list(map(end, begins))

    def _require_near(self, spec: Spec) -> None:
        """Years or a spreadsheet's serial numbers would otherwise be counted from 0."""
        end = float(Fraction(spec.time[1])) if spec.time else (1 + _SLACK) * self._interval
        if self.times[0] > end:
            problem = f"the first time, {self.times[0]:.10g}, " + (
                "is after the model's last" if spec.time else "is not near 0"
            )
            hint, cell = "say when `init` holds with `start`", f"{self.times[0]:.0f}"
            hint += f". But {date_in_digits(cell)}" if len(cell) > 4 else ""
            raise self._error(self.times[0], problem, hint)

    def _error(self, t: float, problem: str, hint: str) -> ValueError:
        table, column = self._cases.table, self._cases.time_column
        return table.error(Code.BAD_CELL, self._row(t), column, problem, hint)

    def _row(self, t: float) -> Row:
        return self._cases.table.rows[1 + int(np.argmax(self.of_rows == t))]

    @property
    def interval(self) -> float:
        """The reporting interval: the commonest gap between rows."""
        if not self._interval:
            raise ValueError(
                f"{clip(self._cases.table.file)} has one time, and so no reporting interval; "
                "give `start`, and write each window as in `incidence(LABEL, 7)`"
            )
        return self._interval

    @property
    def interval_text(self) -> str:
        unit = " month" if self._month_day else " day" if self.origin else " time unit"
        return f"{self.interval:g}{unit}{'s' * (self.interval != 1)}"

    @property
    def _gaps(self) -> np.ndarray:
        """In reporting intervals."""
        return np.diff(self._ticks) / (self._interval or 1.0)

    @property
    def has_gaps(self) -> bool:
        return bool((self._gaps > _MAX_PLAIN_GAP).any())

    def first_uneven(self, among: np.ndarray) -> Row | None:
        """The first row at these times whose gap is no multiple of the reporting interval."""
        uneven = np.intersect1d(self._uneven(), among)
        return self._row(uneven[0]) if len(uneven) else None

    def _uneven(self) -> np.ndarray:
        whole = np.maximum(np.round(self._gaps), 1)
        return np.asarray(self.times[1:][abs(self._gaps - whole) > _SLACK * whole])

    def with_gaps_filled(self) -> np.ndarray:
        """The rows' times, and those of the rows that were left out between them."""
        for t in self._uneven()[:1]:
            problem = f"it is not a multiple of {self.interval_text} after the row before"
            raise self._error(t, problem, '`missing="zero"` needs rows at regular times')
        if self._gaps.sum() > limits.TIMES:
            t = self.times[1 + self._gaps.argmax()]
            raise self._error(t, "too many rows are left out before it", "check its time")
        times = list(self.times)
        for t, gap in zip(self.times[1:], np.round(self._gaps), strict=True):
            times += [self._back(t, count) for count in range(1, int(gap))]
        return np.sort(times)

    def before(self, t: np.ndarray, window: float | None) -> np.ndarray:
        """Where the windows that end at these times begin; by default, reporting intervals."""
        begins = t - window if window else np.array([self._back(end, 1) for end in t])
        known = np.union1d(self.times, [self.start])
        slack = _SLACK * (window or self.interval)
        nearest = known[np.minimum(np.searchsorted(known, begins - slack), len(known) - 1)]
        return np.where(abs(nearest - begins) <= slack, nearest, begins)

    def _back(self, t: float, count: int) -> float:
        if not self._month_day or self.origin is None:
            return t - count * self.interval
        return _days(self._earlier(self.origin + t * _DAY, count), self.origin)

    def _earlier(self, day: datetime, count: int = 1) -> datetime:
        if not self._month_day:
            return day - count * self.interval * _DAY
        year, month = divmod(12 * day.year + day.month - 1 - count * round(self.interval), 12)
        last = calendar.monthrange(year, month + 1)[1]
        return day.replace(year, month + 1, min(self._month_day, last))

    def moment(self, t: float) -> str:
        """A time or its date, for a message."""
        if self.origin is None:
            return f"t = {t:.6g}"
        return (self.origin + t * _DAY).isoformat(" ", "minutes").removesuffix(" 00:00")

    def days(self, times: object) -> object:
        """Dates in the model's time, which may have none of its own."""
        return with_dates("`times`", times, self.origin.isoformat() if self.origin else None)

    def clock(self, t: np.ndarray) -> np.ndarray:
        """As dates, if there are any."""
        if self.origin is None:
            return t
        return np.asarray(np.datetime64(self.origin) + np.round(86400 * t).astype("timedelta64[s]"))


def _days(time: float | datetime, origin: datetime | None) -> float:
    if isinstance(time, datetime):
        assert origin is not None
        return (time - origin) / _DAY
    return time


def _commonest(gaps: np.ndarray) -> float:
    """The least, of several that are equally common; 0 if there are none."""
    if not len(gaps):
        return 0.0
    gaps = np.sort(gaps)
    ends = np.searchsorted(gaps, gaps * (1 + _SLACK), "right")
    first = int(np.argmax(ends - np.arange(len(gaps))))
    return float(gaps[first : ends[first]].mean())


def _day_of_month(dates: list[datetime]) -> int:
    """The day that all dates share, with 31 for the last; else 0."""
    if len(dates) < 2 or len({day.time() for day in dates}) > 1:
        return 0
    lengths = [calendar.monthrange(day.year, day.month)[1] for day in dates]
    for shared in (31, max(day.day for day in dates)):
        if all(day.day == min(shared, last) for day, last in zip(dates, lengths, strict=True)):
            return shared
    return 0


def checked_start(
    start: Start, dayfirst: bool | None, weeks: str | None
) -> float | datetime | None:
    if start is None:
        return None
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        if isinstance(start, np.datetime64):
            start = start.astype("datetime64[s]").item()
        if isinstance(start, date):
            return datetime(*start.timetuple()[:6])
        if isinstance(start, str) and is_date(start):
            return lone_date(start, dayfirst, weeks or "iso")
        if np.isfinite(float(start)):
            return float(start)
    raise ValueError(
        f"`start` must be a time or a date such as 2020-03-31, not {clip(repr(start))}"
    )
