"""A table as rows of text, and the errors and warnings that name a place in one."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip, clip_path, listing, nearest
from epidsl.tables.cells import folded, normalised

MAX_HEADER_SEARCH = 10
"""The rows in which a header is looked for, since titles may be left above it."""

SAMPLE_ROWS = 200
"""Enough to judge what a column holds."""


class TableError(ValueError):
    """A fault in a table. The compiler makes a diagnostic of it, and `fit` lets it through."""

    def __init__(self, code: Code, message: str, hint: str) -> None:
        super().__init__(f"{message}; {hint}")
        self.code, self.message, self.hint = code, message, hint

    def __reduce__(self) -> tuple[object, ...]:
        return TableError, (self.code, self.message, self.hint)


class Row(NamedTuple):
    number: int
    """Its line in the file. A DataFrame's header has none, and is negative."""
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """All rows are equally wide. The first may be a header; titles above it are in `preamble`."""

    file: str
    rows: list[Row]
    preamble: list[Row]
    separator: str
    column_numbers: Sequence[int] = range(1, 2**31)
    """Each column's place in the file."""
    title: str = ""
    """All that is written above it."""
    is_transposed: bool = False
    """Whether its rows are the file's columns."""
    is_filtered: bool = False
    shows_headings: bool = False
    """Whether a place in a message has its column's heading too."""
    warnings: list[tuple[Code, str, str]] = field(default_factory=list)
    """Each has a message and a hint. All tables that are made from this one share the list."""

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def place(self, row: Row, column: int | None = None) -> str:
        down, across = ("column", "row") if self.is_transposed else ("row", "column")
        parts = [f"{down} {row.number}"] * (row.number >= 0)
        if column is not None and self.column_numbers[column] >= 0:
            parts.append(f"{across} {self.column_numbers[column]}")
        place = ", ".join([clip_path(self.file), *(parts[::-1] if self.is_transposed else parts)])
        heading = self.rows[0].cells[column] if self.shows_headings and column is not None else ""
        return f'{place} ("{clip(heading, 40)}")' if heading else place

    def error(
        self, code: Code, row: Row, column: int | None, problem: str, hint: str
    ) -> TableError:
        return TableError(code, f"{self.place(row, column)}: {problem}", hint)

    def warn(self, code: Code, row: Row, column: int | None, problem: str, hint: str) -> None:
        """One of each kind is enough."""
        if all(code != earlier for earlier, _, _ in self.warnings):
            self.warnings.append((code, f"{self.place(row, column)}: {problem}", hint))

    def too_wide(self, row: Row, width: int) -> TableError:
        problem = f"it has {len(row.cells)} cells, where {width} are expected"
        hint = "remove a stray cell, or put quotes round one that holds the separator"
        return self.error(Code.TABLE_SHAPE, row, None, problem, hint)

    def require_headed(self) -> None:
        """An unquoted `1,000` spills past the header, and would leave 1 in its own column."""
        width = max((k for k, cell in enumerate(self.rows[0].cells) if cell), default=0) + 1
        for row in self.rows[1:] if width < self.width and not self.is_transposed else ():
            if any(row.cells[width:]):
                raise self.too_wide(row, width)

    def from_header(self, *names: str) -> tuple[Table, list[int]]:
        """The table from the header that has these names, and their columns."""
        rows = [*self.preamble, *self.rows]
        for start in range(min(len(rows), len(self.preamble) + MAX_HEADER_SEARCH)):
            found = [columns_named(rows[start], name) for name in names]
            if not all(found):
                continue
            for name, columns in zip(names, found, strict=True):
                if len(columns) > 1:
                    problem = f'two columns are called "{clip(name)}"'
                    raise self.error(
                        Code.AMBIGUOUS_TABLE, rows[start], columns[1], problem, "rename one"
                    )
            table = replace(self, rows=rows[start:], preamble=rows[:start])
            table.require_headed()
            return table, [columns[0] for columns in found]
        header = self.rows[0]
        raise self.no_column(next((n for n in names if not columns_named(header, n)), names[0]))

    def no_column(self, name: str) -> TableError:
        header = self.rows[0]
        near = nearest(name, header.cells)
        hint = f'did you mean "{near}"?' if near else f"that row has {listing(header.cells)}"
        kind = "row" if self.is_transposed else "column"
        if self.is_transposed and not near:
            hint = f"the rows are {listing(header.cells[1:])}; pick one with a filter"
        problem = f'no {kind} is called "{clip(name)}"'
        return self.error(Code.TABLE_SHAPE, header, None, problem, hint)

    def without_columns(self, dropped: Collection[int]) -> Table:
        return self.with_columns([k for k in range(self.width) if k not in dropped])

    def with_columns(self, kept: list[int]) -> Table:
        if kept == list(range(self.width)):
            return self
        rows = [Row(row.number, [row.cells[k] for k in kept]) for row in self.rows]
        numbers = [self.column_numbers[k] for k in kept]
        return replace(self, rows=rows, preamble=[], column_numbers=numbers)

    def transposed(self) -> Table:
        """Messages still give the file's own rows and columns."""
        columns = map(list, zip(*(row.cells for row in self.rows), strict=True))
        return replace(
            self,
            rows=list(map(Row, self.column_numbers, columns)),
            preamble=[],
            column_numbers=[row.number for row in self.rows],
            is_transposed=not self.is_transposed,
        )


def columns_named(row: Row, name: str) -> list[int]:
    """Case and spaces are ignored only if no cell matches exactly."""
    name = normalised(name)
    exact = [k for k, cell in enumerate(row.cells) if cell == name]
    return exact or [k for k, cell in enumerate(row.cells) if folded(cell) == folded(name)]
