"""A generated module's `_SPEC`, as objects: what lies where in the buffers."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, overload

import numpy as np

Levels = Sequence[str | float]


class Field:
    """A compartment, parameter or let: a block of one of the buffers `state`, `param` and `let`."""

    def __init__(self, name: str, entry: Mapping[str, Any], indices: Mapping[str, Levels]) -> None:
        self.name = name
        self.buffer: str = entry.get("buffer", "")
        self.start: int = entry.get("start", 0)
        self.axes: tuple[str, ...] = entry.get("axes", ())
        self.value: float | tuple[float, ...] | None = entry.get("value")
        self.bounds: tuple[Any, Any] | None = entry.get("bounds")
        self.levels = [indices[axis] for axis in self.axes]
        self.shape = tuple(map(len, self.levels))
        self.size = math.prod(self.shape)
        self.place = slice(self.start, self.start + self.size)

    def read(self, buffer: np.ndarray) -> float | np.ndarray:
        return (
            buffer[self.place].reshape(self.shape).copy()
            if self.axes
            else float(buffer[self.start])
        )

    def label(self, offset: int) -> str:
        cell = np.unravel_index(offset, self.shape) if self.axes else ()
        return self._labelled([levels[int(k)] for levels, k in zip(self.levels, cell, strict=True)])

    def labels(self) -> Iterator[str]:
        return map(self._labelled, itertools.product(*self.levels))

    def _labelled(self, cell: Sequence[object]) -> str:
        return f"{self.name}[{', '.join(map(str, cell))}]" if cell else self.name


class FlowGroup(Field):
    """The flows that share a label, or one flow or term that has none."""

    def __init__(
        self, number: int, entry: Mapping[str, Any], indices: Mapping[str, Levels]
    ) -> None:
        super().__init__(entry.get("label", ""), entry, indices)
        self.number = number
        self.text: str = entry["text"]
        self.lines: tuple[int, ...] = entry["lines"]
        self.changes: tuple[str, ...] = entry.get("changes", ())

    def describe(self, offset: int | None = None) -> str:
        lines = f"line{'s' * (len(self.lines) > 1)} {', '.join(map(str, self.lines))}"
        level = self.label(offset).removeprefix(self.name) if offset is not None else ""
        text = self.name if len(self.lines) > 1 else self.text
        return f"`{text}` ({lines}{f', at {level}' if level else ''})"


class Labels(Sequence[str]):
    """A name for each number in some fields. They are made on demand, as there may be millions."""

    def __init__(self, fields: Sequence[Field]) -> None:
        self._fields = fields
        self._ends = list(itertools.accumulate(field.size for field in fields))

    def locate(self, position: int) -> tuple[Field, int]:
        number = bisect.bisect_right(self._ends, position)
        field = self._fields[number]
        return field, position - self._ends[number] + field.size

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
        return field.label(offset)

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(field.labels() for field in self._fields)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | tuple | Labels) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) <= 200 else f"<{len(self)} labels from {self[0]!r}>"


class Spec:
    def __init__(self, spec: Mapping[str, Any]) -> None:
        self.name: str = spec["name"]
        self.title: str = spec["title"]
        self.time: tuple[str, str, str] | None = spec["time"]
        self.indices: dict[str, Levels] = spec["indices"]
        self.state_size: int = spec["sizes"]["state"]
        self.param_size: int = spec["sizes"]["param"]
        self.let_size: int = spec["sizes"]["let"]
        self.work: int = spec["work"]
        self.compartments, self.parameters, self.lets, self.tables = (
            {name: Field(name, entry, self.indices) for name, entry in spec[kind].items()}
            for kind in ("compartments", "parameters", "lets", "tables")
        )
        self.flows = [FlowGroup(k, entry, self.indices) for k, entry in enumerate(spec["flows"])]
        self.labelled_flows = {flow.name: flow for flow in self.flows if flow.name}
        self.infected: tuple[tuple[Any, ...], ...] = spec["infected"]
        self.new_infections: tuple[str, ...] = spec["new_infections"]
        self.uses_time: bool = spec["uses_time"]
        self.varies_between_switches: bool = spec["varies_between_switches"]
        self.switches_on_state: bool = spec["switches_on_state"]
        self.state_labels = Labels(list(self.compartments.values()))

    def as_state(self, y: np.ndarray) -> dict[str, float | np.ndarray]:
        return {name: field.read(y) for name, field in self.compartments.items()}

    def infected_mask(self) -> np.ndarray:
        mask = np.zeros(self.state_size, bool)
        for name, *places in self.infected:
            field = self.compartments[name]
            grids = np.ix_(*map(np.arange, field.shape))
            cell = tuple(k if isinstance(k, int) else grids[int(k[1:])] for k in places)
            mask[field.place].reshape(field.shape)[cell] = True
        return mask

    def describe_line(self, line: int) -> str:
        """The flow on a line, or the equation."""
        found = [flow for flow in self.flows if line in flow.lines]
        if len({flow.text for flow in found}) > 1:
            return f"the equation of `{found[0].changes[0]}` (line {line})"
        return f"the flow {found[0].describe()}"
