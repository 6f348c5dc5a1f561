"""A small tree of loops and conditions, between the mathematics and its text."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeAlias

from epidsl.codegen.text import INDENT, wrapped


@dataclass
class Block:
    """A `for` or `if` line, and what is under it. `opening` names what the loop has reached."""

    header: str
    body: list[Statement]
    opening: tuple[str, ...] = ()


Statement: TypeAlias = str | Block


def fuse(statements: list[Statement], more: list[Statement]) -> None:
    """Append statements, running a first loop inside the last one where they are alike.

    The caller vouches that the order of the two loops' work does not matter.
    """
    last = statements[-1] if statements else None
    first = more[0] if more else None
    if (
        isinstance(last, Block)
        and isinstance(first, Block)
        and (last.header, last.opening) == (first.header, first.opening)
    ):
        fuse(last.body, first.body)
        more = more[1:]
    statements += more


def render(statements: list[Statement], indent: str = INDENT) -> Iterator[str]:
    """The lines of a body. A comment opens a paragraph, unless it only repeats the last one."""
    previous: Statement = "#"
    heading = None
    for statement in statements:
        if statement == heading:
            continue
        is_nest = indent == INDENT and isinstance(statement, Block)
        if (_is_comment(statement) or is_nest) and not _is_comment(previous):
            yield ""
        if isinstance(statement, Block):
            yield from wrapped(statement.header, indent)
            yield from render([*statement.opening, *statement.body], indent + INDENT)
        else:
            yield from wrapped(statement, indent)
        previous, heading = statement, statement if _is_comment(statement) else heading


def _is_comment(statement: Statement) -> bool:
    return isinstance(statement, str) and statement.startswith("#")
