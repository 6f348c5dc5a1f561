"""A generated module's `_SPEC`, as objects: what lies where in the buffers."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from epidsl.errors import unknown_name
from epidsl.runtime.core.mappings import State
from epidsl.runtime.core.variant import Pattern
from epidsl.runtime.primitives import table
from epidsl.runtime.space.axes import Axis

if TYPE_CHECKING:
    from epidsl.tables.labels import Axis as TableAxis

Levels = Sequence[str | float]

_MAX_LABELS_SHOWN, _MAX_LABELS_SEARCHED = 200, 5000
_MAX_DATED_DAYS = 1e6  # a run that has gone further has failed, and its date would mislead


class Field:
    """A compartment, parameter or let: a block of one of the buffers `state`, `param` and `let`."""

    def __init__(self, name: str, entry: Mapping[str, Any], indices: Mapping[str, Levels]) -> None:
        self.name = name
        self.buffer: str = entry.get("buffer", "")
        self.start: int = entry.get("start", 0)
        self.axes: tuple[str, ...] = entry.get("axes", ())
        self.value: float | tuple[float, ...] | None = entry.get("value")
        self.bounds: tuple[Any, Any] | None = entry.get("bounds")
        self.table: int | None = entry.get("table")
        """The slot in `param` of an input's table, or of a sparse one."""
        self.like: tuple[tuple[Any, ...], ...] = entry.get("like", ())
        self.is_linear: bool = entry.get("is_linear", False)
        self.read_by: tuple[str, ...] | None = entry.get("read_by")
        """For a parameter that acts only through others, those others."""
        self.stages: int = entry.get("stages", 1)
        self.levels = [indices[axis] for axis in self.axes]
        self.shape = tuple(map(len, self.levels))
        self.space = [axis for axis in self.levels if isinstance(axis, Axis)]
        """Its last axes."""
        self.index_shape = self.shape[: len(self.shape) - len(self.space)]
        self.size = math.prod(self.shape)
        """Of what users see; the buffer holds this many for each stage."""
        self.place = slice(self.start, self.start + self.size * self.stages)
        self._table_axes: dict[str | None, list[TableAxis]] = {}

    def stored(self, buffer: np.ndarray) -> np.ndarray:
        values: np.ndarray = (
            buffer[self.place] if self.table is None else table(buffer, self.table)[:, 1]
        )
        return values

    def label_of_stored(self, buffer: np.ndarray, number: int) -> str:
        is_dense = self.table is None
        return self.label(
            number // self.stages if is_dense else int(table(buffer, self.table or 0)[number, 0])
        )

    def limits(self, vector: np.ndarray) -> tuple[float, float] | None:
        """A parameter's bounds, which may follow others."""
        if self.bounds is None:
            return None
        low, high = (float(vector[b["start"]] if isinstance(b, dict) else b) for b in self.bounds)
        return low, high

    def totals(self, block: np.ndarray) -> np.ndarray:
        """Its part of a buffer, or of many, in its own shape and with the stages summed."""
        staged = block.reshape(*block.shape[:-1], *self.shape, self.stages)
        totals: np.ndarray = staged.sum(axis=-1) if self.stages > 1 else staged[..., 0]
        return totals

    def read(self, buffer: np.ndarray) -> float | np.ndarray:
        if self.table is None:
            values = self.totals(buffer[self.place])
            return values.copy() if self.axes else float(values)
        dense, rows = np.zeros(self.size), table(buffer, self.table)
        dense[rows[:, 0].astype(np.int64)] = rows[:, 1]
        return dense.reshape(self.shape)

    def label(self, offset: int, stage: int | None = None) -> str:
        places = np.unravel_index(offset, self.shape) if self.axes else ()
        cell = [levels[int(k)] for levels, k in zip(self.levels, places, strict=True)]
        return self._labelled(
            [*cell, f"stage {stage + 1}"] if stage is not None and self.stages > 1 else cell
        )

    @cached_property
    def without_space(self) -> Field:
        count = len(self.index_shape)
        return Field(
            self.name, {"axes": self.axes[:count]}, dict(zip(self.axes, self.levels, strict=True))
        )

    def labels(self, *, staged: bool = False) -> Iterator[str]:
        stages = (
            [[f"stage {k + 1}" for k in range(self.stages)]] if staged and self.stages > 1 else []
        )
        return map(self._labelled, itertools.product(*self.levels, *stages))

    def table_axes(self, start_date: str | None = None) -> list[TableAxis]:
        """Its indices, to match labels against. One that is repeated is the same object."""
        if start_date not in self._table_axes:
            from epidsl.tables.labels import Axis as TableAxis

            start = date.fromisoformat(start_date) if start_date else None
            names = self.axes[: len(self.index_shape)]
            pairs = zip(names, self.levels, strict=False)
            axes = {name: TableAxis(name, levels, start=start) for name, levels in pairs}
            self._table_axes[start_date] = [axes[name] for name in names]
        return self._table_axes[start_date]

    def find(self, label: str, start_date: str | None = None) -> int:
        """The place, space aside, of a level such as `beta[North]` or `beta[2]`."""
        from epidsl.tables.labels import find_subscripts

        inside, axes = label.partition("[")[2].rstrip(), self.table_axes(start_date)
        place = find_subscripts(axes, inside[:-1]) if axes and inside.endswith("]") else None
        if place is None:
            known = itertools.islice(self.without_space.labels(), _MAX_LABELS_SEARCHED)
            raise ValueError(unknown_name("level", label, known))
        return place

    def place_of(self, label: str, start_date: str | None = None) -> slice:
        """Where its buffer has one level, with all its cells and stages."""
        count = math.prod(map(len, self.space)) * self.stages
        first = self.start + count * self.find(label, start_date)
        return slice(first, first + count)

    def _labelled(self, cell: Sequence[object]) -> str:
        return f"{self.name}[{', '.join(map(str, cell))}]" if cell else self.name


class Statement(Field):
    """An event, a movement, the flows that share a label, or one flow or term that has none."""

    def __init__(
        self, number: int, entry: Mapping[str, Any], indices: Mapping[str, Levels]
    ) -> None:
        super().__init__(entry.get("label", ""), entry, indices)
        self.number = number
        self.text: str = entry["text"]
        self.lines: tuple[int, ...] = entry["lines"]
        self.is_timed: bool = entry.get("is_timed", False)
        self.is_diffusion: bool = entry.get("is_diffusion", False)
        self.changes: tuple[str, ...] = entry.get("changes", ())
        self.sets: Mapping[str, tuple[str, ...]] = entry.get("sets", {})
        """An event's targets, each with the compartments that its value reads, and perhaps "t"."""
        self.watches: tuple[str, ...] = entry.get("watches", ())
        """The same for an event's condition."""
        self.spreads: tuple[str, ...] = entry.get("spreads", ())
        """The compartments with stages that an event may add to, other than by `new(...)`."""
        self.enters: tuple[str, ...] = entry.get("enters", ())
        """Those whose first stage it adds to."""
        self.has_condition: bool = entry.get("has_condition", False)
        """Whether a flow's rate can jump as the state changes."""
        self.is_one_way: bool = entry.get("is_one_way", False)
        self.sign_follows: str | None = entry.get("sign_follows")
        """What could make its rate negative: the "state", or the "parameters" and time."""

    def describe(self, offset: int | None = None) -> str:
        lines = f"line{'s' * (len(self.lines) > 1)} {', '.join(map(str, self.lines))}"
        level = self.label(offset).removeprefix(self.name) if offset is not None else ""
        text = self.name if len(self.lines) > 1 else self.text
        return f"`{text}` ({lines}{f', at {level}' if level else ''})"


class Labels(Sequence[str]):
    """A name for each number in some fields. They are made on demand, as there may be millions."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields
        self._ends = list(itertools.accumulate(field.size * field.stages for field in fields))

    def locate(self, position: int) -> tuple[Field, int]:
        number = bisect.bisect_right(self._ends, position)
        field = self._fields[number]
        return field, position - self._ends[number] + field.size * field.stages

    def __len__(self) -> int:
        return self._ends[-1]

    @overload
    def __getitem__(self, position: int) -> str: ...
    @overload
    def __getitem__(self, position: slice) -> list[str]: ...
    def __getitem__(self, position: int | slice) -> str | list[str]:
        chosen = range(len(self))[position]
        if isinstance(chosen, range):
            return [self[each] for each in chosen]
        field, offset = self.locate(chosen)
        return field.label(*divmod(offset, field.stages))

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(field.labels(staged=True) for field in self._fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | tuple | Labels) and list(self) == list(other)

    def __repr__(self) -> str:
        if len(self) > _MAX_LABELS_SHOWN:
            return f"<{len(self)} labels from {self[0]!r}>"
        return repr(list(self))


class Spec:
    """The layout of the three buffers, and what the compiler found out about the model.

    `codegen/spec.py` writes it. A change to what it holds must raise `runtime.FORMAT`.
    """

    def __init__(self, spec: Mapping[str, Any]) -> None:
        self.name: str = spec["name"]
        self.title: str = spec["title"]
        self.time: tuple[str, str, str] | None = spec["time"]
        self.start_date: str | None = spec["start_date"]
        self.indices: dict[str, Levels] = spec["indices"]
        self.space = [Axis(name, *entry) for name, entry in spec.get("space", {}).items()]
        levels = {**self.indices, **{axis.name: axis for axis in self.space}}
        self.dispersals: dict[str, int] = spec.get("kernels", {})
        """Where `param` has each dispersal kernel's weights or, without a grid, its integral."""
        self.moments: dict[str, int] = spec.get("moments", {})
        self.convolutions: tuple[tuple[str, int, int], ...] = spec.get("convolutions", ())
        """For each `conv` of the uniform model: its kernel, and its start and size in `let`."""
        self.coordinates: dict[str, int] = spec.get("coordinates", {})
        self.uses_coordinates: bool = spec.get("uses_coordinates", False)
        self.placed_by_init: tuple[str, ...] = spec.get("placed_by_init", ())
        """The compartments whose initial values depend on position."""
        self.movement_varies: bool = spec.get("movement_varies", False)
        self.movements = [
            Statement(k, entry, levels) for k, entry in enumerate(spec.get("movements", ()))
        ]
        self.state_size: int = spec["sizes"]["state"]
        self.param_size: int = spec["sizes"]["param"]
        self.let_size: int = spec["sizes"]["let"]
        self.output_size: int = spec["sizes"]["output"]
        """Of the `let` buffer with the lets that are only outputs."""
        self.work: int = spec["work"]
        """Roughly the operations in one evaluation of dy/dt."""
        self.split_index: str | None = spec.get("split_index")
        """The index for whose levels from `first` to `last` the derivatives can be asked."""
        self.output_work: int = spec["output_work"]
        self.compartments, self.parameters, self.inputs, self.lets, self.helpers = (
            {name: Field(name, entry, levels) for name, entry in spec[kind].items()}
            for kind in ("compartments", "parameters", "inputs", "lets", "helpers")
        )
        self.lets_in_rates = [Field("", entry, levels) for entry in spec.get("lets_in_rates", ())]
        """Those with an index that depend on the state, sums included."""
        self.flows = [Statement(k, entry, levels) for k, entry in enumerate(spec["flows"])]
        self.reaction_groups: tuple[int, ...] = spec["reaction_groups"]
        """For each kind in `_reactions`, its place in `flows`, or -1 for a let."""
        self.labelled_flows = {flow.name: flow for flow in self.flows if flow.name}
        self.one_way_flows = [flow for flow in self.flows if flow.is_one_way]
        self.doubtful_flows = [flow for flow in self.one_way_flows if flow.sign_follows]
        self.behind_signs: tuple[tuple[int, int], ...] = spec.get("behind_signs", ())
        """The start and size of each part of `param` that decides whether those are negative."""
        self.only_in_init: tuple[str, ...] = spec.get("only_in_init", ())
        self.piecewise: Mapping[str, tuple[str, float]] = spec.get("piecewise", {})
        """The lets that are inputs made of a parameter, with its name and its first time."""
        self.events = [Statement(k, entry, levels) for k, entry in enumerate(spec["events"])]
        self.event_targets = [
            (self.compartments | self.parameters)[name] for name in spec["event_targets"]
        ]
        self.set_by_events: tuple[tuple[int, int], ...] = spec["set_by_events"]
        """The start and size of each part of `param` that an event can change."""
        self.observed: Mapping[str, Any] | None = spec.get("observed")
        """What `fitting/observations.py` reads."""
        self.infected: tuple[Pattern, ...] = spec["infected"]
        self.new_infections: tuple[str, ...] = spec["new_infections"]
        self.read_stepwise: tuple[str, ...] = spec["read_stepwise"]
        """The compartments that a rate reads in a condition or rounds, which no Jacobian shows."""
        self.uses_time: bool = spec["uses_time"]
        self.behind_switches: tuple[tuple[int, int], ...] = spec.get(
            "behind_switches", ((0, self.param_size),)
        )
        """The start and size of each part of `param`, tables aside, that switches in time use."""
        self.varies_between_switches: bool = spec["varies_between_switches"]
        self.switches_on_state: bool = spec["switches_on_state"]
        self.plain_columns = {
            n: f.start for n, f in self.compartments.items() if not f.axes and f.stages == 1
        }
        self.state_labels = Labels(list(self.compartments.values()))

    @cached_property
    def outputs(self) -> dict[str, Field]:
        """What a run's tables show: compartments, lets, and the parameters that events set."""
        return self.compartments | self.lets | {field.name: field for field in self.event_targets}

    @cached_property
    def series(self) -> dict[str, Field]:
        """All that a run can give over time."""
        followers = {start for start, _ in self.set_by_events}
        parameters = {n: f for n, f in self.parameters.items() if f.buffer and f.start in followers}
        return self.outputs | self.inputs | parameters

    @cached_property
    def changeable(self) -> np.ndarray:
        """The positions in `param` that events can change."""
        return np.concatenate(
            [np.arange(start, start + size) for start, size in self.set_by_events]
        )

    def moment(self, t: float) -> str:
        """A time for a message, with its date if the model has dates."""
        if self.start_date is None or not abs(t) < _MAX_DATED_DAYS:
            return f"t = {t:.6g}"
        return (
            f"t = {t:.6g} ({np.datetime64(self.start_date) + np.timedelta64(math.floor(t), 'D')})"
        )

    def as_state(self, y: np.ndarray) -> dict[str, float | np.ndarray]:
        totals = {name: field.read(y) for name, field in self.compartments.items()}
        staged = [field for field in self.compartments.values() if field.stages > 1]
        if not staged:
            return totals
        state = State()
        state.update(totals)
        state.stages = {f.name: y[f.place].reshape(-1, f.stages).copy() for f in staged}
        return state

    def infected_mask(self) -> np.ndarray:
        return self.mask_of(self.infected)

    def mask_of(self, patterns: Sequence[Pattern]) -> np.ndarray:
        mask = np.zeros(self.state_size, bool)
        for name, *places in patterns:
            field = self.compartments[str(name)]
            shape = (*field.shape, field.stages)
            grids = np.ix_(*map(np.arange, shape))
            cell = tuple(k if isinstance(k, int) else grids[int(k[1:])] for k in places)
            mask[field.place].reshape(shape)[cell] = True
        return mask

    def describe_line(self, line: int) -> str:
        """The flow on a line, or the equation."""
        found = [flow for flow in self.flows if line in flow.lines]
        if len({flow.text for flow in found}) > 1:
            return f"the equation of `{found[0].changes[0]}` (line {line})"
        return f"the flow {found[0].describe()}"
