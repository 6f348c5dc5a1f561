"""Dates that are written in another way than 2021-02-15, and so would be worked out as sums."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from epidsl.codes import Code
from epidsl.semantics.context import Context
from epidsl.semantics.expr import COMPARISONS
from epidsl.syntax import tree
from epidsl.syntax.source import Span
from epidsl.tables.dates import possible_dates

_YEAR = r"(?:1[89]|2[01])\d\d"
_LIKE_A_DATE = re.compile(
    rf"(?<![\w./*^])(?:\d\d?([/-])\d\d?\1(?P<year>{_YEAR}|\d\d)|{_YEAR}/\d\d?/\d\d?"
    rf"|(?P<month>{_YEAR}-(?:0[1-9]|1[0-2])))(?![\w./*^])"
)


def check_dates(context: Context, statements: Sequence[tree.Statement]) -> None:
    """Warns of a leading zero, or of two of: a place for a time, a dated model, a whole year."""
    if not _LIKE_A_DATE.search(text := context.source.text):
        return
    is_dated = context.model.start_date is not None
    times = {node.span for statement in statements for node in _times_in(statement)}
    for number in (n for each in statements for n in tree.walk(each) if isinstance(n, tree.Number)):
        match = _LIKE_A_DATE.match(text, number.span.start)
        if not match or (match["month"] and not is_dated):
            continue
        if not (days := possible_dates(match[0] + "-01" * bool(match["month"]))):
            continue
        readings = [day.date().isoformat() for day in days]
        span, has_full_year = Span(*match.span()), len(match["year"] or "year") == 4
        is_time = any(time.start <= span.start < time.end for time in times)
        kind = "division" if "/" in match[0] else "subtraction"
        message = f"`{match[0]}` is a {kind}, and not a date"
        hint = f"write {' or '.join(readings)}; for a {kind}, put spaces round the signs"
        if re.search(r"\b0\d", match[0]) or is_time + is_dated + has_full_year >= 2:
            context.source.report(Code.ARITHMETIC_FOR_DATE, span, message, hint)


def _times_in(statement: tree.Statement) -> Iterator[tree.Node]:
    """What can only be a time: the run's ends, an event's time, and a comparison with `t`."""
    if isinstance(statement, tree.Time):
        yield from (statement.start, statement.end)
    if isinstance(statement, tree.Event) and statement.is_timed:
        yield statement.trigger
    for node in tree.walk(statement):
        is_comparison = isinstance(node, tree.Operation) and node.operator in COMPARISONS
        sides = tree.children(node) if is_comparison else ()
        if any(isinstance(side, tree.Name) and side.name == "t" for side in sides):
            yield node
