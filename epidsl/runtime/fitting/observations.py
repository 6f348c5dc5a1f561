"""A model's `observe` lines, and the data for each."""

from __future__ import annotations

import itertools
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from epidsl.codes import Code
from epidsl.errors import clip, clip_path, unknown_name, warn_as
from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Names
from epidsl.runtime.core.spec import Levels, Spec, Statement
from epidsl.runtime.fitting.distributions import DISTRIBUTIONS, Lognormal
from epidsl.runtime.fitting.timeline import Dating, Start, Timeline, checked_start
from epidsl.tables.cases import Cases, Cell, Wanted, read_cases
from epidsl.tables.cells import as_cell, folded, normalised
from epidsl.tables.filters import Filter
from epidsl.tables.frames import frame_table
from epidsl.tables.reader import open_table, read_table, split_sheet
from epidsl.tables.table import Table, TableError
from epidsl.tables.times import Calendar

if TYPE_CHECKING:
    from pandas import DataFrame

DataSource: TypeAlias = "str | os.PathLike[str] | DataFrame"

# A series could be a running total if it takes so many steps, and its falls are under this share of
# its rise.
_MIN_STEPS, _MAX_CORRECTIONS = 3, 0.02


class Observation(Statement):
    """One `observe` line."""

    def __init__(
        self, number: int, entry: Mapping[str, Any], indices: Mapping[str, Levels]
    ) -> None:
        super().__init__(number, entry, indices)
        self.distribution = DISTRIBUTIONS[entry["distribution"]]
        self.arguments: tuple[int, ...] = entry["arguments"]
        """Where each starts in the buffer `observed`."""
        self.incidences: tuple[tuple[str, float | None, int], ...] = entry["incidences"]
        """A label, its window if one is written, and where it starts in that buffer."""
        self.uses_state: bool = entry["uses_state"]


@dataclass
class Observed:
    """The values of one observation."""

    observation: Observation
    t: np.ndarray
    levels: np.ndarray
    values: np.ndarray
    cells: list[Cell]
    """Of the first values. The rest are the zeros of rows that were left out."""
    begins: np.ndarray | None = None
    """For differences of a running total: the time of the total before each."""


@dataclass
class Data:
    """A table of cases, read for a model: a series for each `observe` line that it has."""

    table: Table
    timeline: Timeline
    series: list[Observed]

    def place(self, observed: Observed, number: int) -> str:
        """Where one value is in the file, for a message."""
        if number < len(observed.cells):
            return self.table.place(observed.cells[number].row, observed.cells[number].column)
        moment = self.timeline.moment(observed.t[number])
        return f"{clip_path(self.table.file)}, the row left out at {moment}"


class DataOptions(NamedTuple):
    """The arguments to `fit` that say how to read its table."""

    time: str | None
    start: Start
    dayfirst: bool | None
    missing: str | None
    where: Mapping[str, object] | None
    cumulative: bool | Names
    dated: str | None
    weeks: str | None


_CHOICES = {
    "dayfirst": (True, False),
    "missing": ("zero",),
    "dated": ("start", "end", "last"),
    "weeks": ("iso", "mmwr"),
}


def read_data(spec: Spec, data: DataSource, options: DataOptions) -> Data:
    """Read and check the values that the model observes."""
    if spec.observed is None:
        raise ValueError(
            "the model has no `observe` line to link it to data; "
            "add one, such as `observe cases ~ poisson(incidence(infection))`"
        )
    for name, choices in _CHOICES.items():
        if (value := getattr(options, name)) not in (None, *choices):
            allowed = ", ".join(f'"{c}"' if isinstance(c, str) else str(c) for c in choices)
            raise ValueError(f"`{name}` must be {allowed} or None, not {clip(repr(value))}")
    entries = enumerate(spec.observed["columns"])
    observations = [Observation(number, entry, spec.indices) for number, entry in entries]
    start = checked_start(options.start, options.dayfirst, options.weeks)
    cases = _read_cases(spec, observations, data, options, isinstance(start, float))
    present = [each for each in observations if cases.series[each.number]]
    totals = _running_totals(observations, present, options.cumulative)
    windows = [None if o in totals else window for o in present for _, window, _ in o.incidences]
    timeline = Timeline(spec, cases, Dating(start, options.dated, windows))
    for warning in cases.table.warnings:
        warn_as(*warning)
    series = [_observed(cases, timeline, each, is_total=each in totals) for each in present]
    found = Data(cases.table, timeline, series)
    _treat_gaps(found, cases, options.missing)
    for observed in series:
        _check_times(found, observed)
    if not any(len(observed.values) for observed in series):
        empty = "a running total needs two values" if totals else "every observed cell is empty"
        raise ValueError(f"{clip_path(cases.table.file)}: {empty}")
    return found


def _read_cases(
    spec: Spec,
    observations: list[Observation],
    data: DataSource,
    options: DataOptions,
    counts_from: bool,
) -> Cases:
    """`counts_from` says that the caller's `start` is a number."""
    wanted = [Wanted(o.name, o.table_axes(), o.distribution.is_count) for o in observations]
    is_dated = spec.start_date is not None
    calendar = Calendar(
        is_dated,
        "name the column of times with `time`",
        options.dayfirst,
        options.weeks,
        has_options=True,
        starts_at_number=counts_from and not is_dated,
    )
    filters = []
    for heading, value in arguments.items("where", options.where or {}):
        values = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
        filters.append(Filter(str(heading), list(dict.fromkeys(map(as_cell, values)))))
        if not filters[-1].values:
            raise ValueError(f"`where` lists no value for {heading!r}")
    named = _named_totals(observations, options.cumulative) or observations
    only_name = named[0].name if len(named) == 1 else ""
    time = None if options.time is None else str(options.time)
    return read_cases(_table(data, only_name), wanted, time, filters, calendar, only_name)


def _named_totals(observations: list[Observation], cumulative: bool | Names) -> list[Observation]:
    if cumulative is None or isinstance(cumulative, bool | np.bool_) or cumulative in ([], ()):
        return []
    known, chosen = {folded(normalised(each.name)): each for each in observations}, []
    for name in arguments.name_list("cumulative", cumulative):
        if (key := folded(normalised(name))) not in known:
            raise ValueError(unknown_name("observed column", name, (o.name for o in observations)))
        chosen.append(known[key])
    return chosen


def _running_totals(
    observations: list[Observation], present: list[Observation], cumulative: bool | Names
) -> list[Observation]:
    chosen = _named_totals(observations, cumulative) or (present if cumulative else [])
    for observation in (each for each in chosen if not each.incidences):
        raise ValueError(
            f"the differences of a running total are incidence, which {observation.describe()} "
            "does not use; observe `incidence(LABEL)`, or list the other columns in `cumulative`"
        )
    return chosen


def _table(data: DataSource, only_name: str) -> Table:
    if arguments.is_pandas(data):
        return frame_table(data, heading=only_name)
    if not isinstance(data, str | os.PathLike):
        raise ValueError(f"`data` must be a path or a pandas DataFrame, not {type(data).__name__}")
    try:
        path, _ = split_sheet(str(data))
        content = open_table(Path(path), path)
    except TableError as error:
        hint = error.hint.replace("the model file's folder", "the working folder")
        raise TableError(error.code, error.message, hint) from None
    return read_table(content, str(data), has_blanks=True)


def _observed(
    cases: Cases, timeline: Timeline, observation: Observation, *, is_total: bool
) -> Observed:
    cells = [cell for cell in cases.series[observation.number] if not np.isnan(cell.value)]
    earlier: list[Cell] = []
    if is_total:
        earlier, cells = _differences(cases, timeline, cells)
    if observation.incidences:  # nothing flows before the start, so zeros there say nothing
        kept = [
            k for k, c in enumerate(cells) if c.value or timeline.of_rows[c.time] >= timeline.start
        ]
        earlier, cells = [earlier[k] for k in kept if earlier], [cells[k] for k in kept]
    for cell in cells:
        if observation.distribution.is_count and (cell.value < 0 or cell.value % 1):
            problem = f"is {'negative' if cell.value < 0 else 'fractional'}, so it is no count"
        elif isinstance(observation.distribution, Lognormal) and cell.value <= 0:
            problem = "is not positive, as a lognormal value is"
        else:
            continue
        hint = f"correct it, leave it empty, or use `normal` in {observation.describe()}"
        shown = f"the rise of {cell.value:g}" if is_total else clip(cell.row.cells[cell.column], 40)
        problem = f"{shown} {problem}"
        raise cases.table.error(Code.BAD_CELL, cell.row, cell.column, problem, hint)
    t = timeline.of_rows[[cell.time for cell in cells]]
    levels = np.array([cell.level for cell in cells], int)
    values = np.array([cell.value for cell in cells])
    begins = timeline.of_rows[[cell.time for cell in earlier]] if is_total else None
    return Observed(observation, t, levels, values, cells, begins)


def _differences(
    cases: Cases, timeline: Timeline, totals: list[Cell]
) -> tuple[list[Cell], list[Cell]]:
    """Each total but the last, and the rise from it to the next of its level.

    The first is only a baseline, as it may count from long before the file begins.
    """
    ordered = sorted(totals, key=lambda cell: (cell.level, timeline.of_rows[cell.time]))
    pairs = [(a, b) for a, b in itertools.pairwise(ordered) if a.level == b.level]
    for before, cell in (pair for pair in pairs if pair[1].value < pair[0].value):
        problem = f"the running total falls from {before.value:.15g} to {cell.value:.15g}"
        hint = "correct it, or leave the cells that were too high empty"
        raise cases.table.error(Code.BAD_CELL, cell.row, cell.column, problem, hint)
    return [a for a, _ in pairs], [b._replace(value=b.value - a.value) for a, b in pairs]


def _treat_gaps(data: Data, cases: Cases, missing: str | None) -> None:
    """A row that is left out means no cases. It says nothing of a measurement beside them."""
    timeline = data.timeline
    plain = [s for s in data.series if s.begins is None]
    if missing and not plain:
        raise ValueError(
            '`missing="zero"` cannot be used with `cumulative`, where a gap makes one longer window'
        )
    able = [s for s in plain if not isinstance(s.observation.distribution, Lognormal)]
    counts = [s for s in able if s.observation.distribution.is_count or s.observation.incidences]
    if missing and not able:
        raise ValueError('`missing="zero"` cannot be used with `lognormal`, which is never 0')
    for observed in (counts or able) if missing else counts:
        observation, cells = observed.observation, cases.series[observed.observation.number]
        if missing:
            times = timeline.with_gaps_filled()
            absent = np.ones((len(times), observation.size), bool)
            rows = np.searchsorted(times, timeline.of_rows[[cell.time for cell in cells]])
            absent[rows, [cell.level for cell in cells]] = False
            absent[times < timeline.start] &= not observation.incidences
            rows, levels = np.nonzero(absent)
            observed.t = np.concatenate([observed.t, times[rows]])
            observed.levels = np.concatenate([observed.levels, levels])
            observed.values = np.concatenate([observed.values, np.zeros(len(rows))])
        elif observed.cells and all(cell.value for cell in cells) and _counts_new(observed):
            listed = len({cell.level for cell in cells})
            if timeline.has_gaps or len(cells) < listed * len(timeline.times):
                message = f"`{observation.name}` has gaps and no zeros; the gaps are unobserved"
                hint = 'if they had no case, give missing="zero"; if not, add rows with empty cells'
                warn_as(Code.GAPS_WITHOUT_ZEROS, message, hint)


def _counts_new(observed: Observed) -> bool:
    """Whether a day with no report may have had 0, as a prevalence or a running total has not."""
    observation = observed.observation
    is_flow = bool(observation.incidences) or not observation.uses_state
    return observation.distribution.is_count and is_flow and not is_running_total(observed)


def rises_in(observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of each value but the last of its level, and of the next in time."""
    order = np.lexsort((observed.t, observed.levels))
    is_pair = np.diff(observed.levels[order]) == 0
    return order[:-1][is_pair], order[1:][is_pair]


def is_running_total(observed: Observed) -> bool:
    """Whether it could be: it is long, it rises, and it falls only by small corrections."""
    before, after = rises_in(observed)
    steps = observed.values[after] - observed.values[before]
    if len(steps) < _MIN_STEPS * len(set(observed.levels.tolist())):
        return False
    return bool(-steps[steps < 0].sum() < _MAX_CORRECTIONS * steps.sum())


def _check_times(data: Data, observed: Observed) -> None:
    timeline, start = data.timeline, data.timeline.moment(data.timeline.start)
    for number in np.flatnonzero(observed.t < timeline.start)[:1]:
        raise ValueError(
            f"{data.place(observed, number)}: {timeline.moment(observed.t[number])} is before "
            f"the start of the run at {start}; give an earlier `start`, or remove the row"
        )
    windows = dict.fromkeys(window for _, window, _ in observed.observation.incidences)
    if None in windows and observed.begins is None and (row := timeline.first_uneven(observed.t)):
        message = (
            f"{data.table.place(row)} is not a whole number of reporting intervals after the row "
            f"before, but still counts what flowed in {timeline.interval_text}"
        )
        warn_as(Code.UNEVEN_ROWS, message, "check its time, or write `incidence(LABEL, W)`")
    for window in windows:
        begins = timeline.before(observed.t, window) if observed.begins is None else observed.begins
        is_cut = (begins < timeline.start) & (observed.values != 0)
        for number in np.flatnonzero(is_cut)[:1]:
            message = (
                f"{data.place(observed, number)} counts from before the start of the run at "
                f"{start}, when nothing flows in the model"
            )
            warn_as(Code.BEFORE_START, message, "give an earlier `start`, or leave that cell empty")
            return
