"""`input beta = b`: a parameter over an index of times, as a step or piecewise linear function.

It becomes a let that sums each level's value times its weight at `t`. So it follows `b` wherever
that is set, swept, estimated or changed by an event, and solvers stop at each of the times.
"""

from __future__ import annotations

import contextlib
from datetime import datetime
from fractions import Fraction

from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.semantics.context import Context
from epidsl.semantics.expr import (
    INVALID,
    TIME,
    Apply,
    Expr,
    Position,
    Ref,
    Variable,
    all_of,
    any_of,
    element,
)
from epidsl.semantics.model import Index, Quantity
from epidsl.syntax import tree
from epidsl.tables.dates import days_since, is_date, is_interval, lone_date, parse_interval
from epidsl.tables.times import larger_unit

_ZERO, _ONE = Fraction(0), Fraction(1)


def piecewise(context: Context, item: tree.Item, own: tuple[Variable, ...]) -> Expr:
    """The input's formula, at its `own` variables."""
    name, source = item.target.name, item.value
    assert isinstance(source, tree.Name)
    if not context.expect(source, "param"):
        return INVALID
    axes, wanted = context.axes[source.name], tuple(variable.index for variable in own)
    places = [k for k in range(len(axes)) if axes[:k] + axes[k + 1 :] == wanted]
    if source.subscripts or not places:
        message = f"`{source.name}` must have an index of times, beside any that `{name}` has"
        declared = ", ".join(["period", *wanted])
        hint = f"declare `param {source.name}[{declared}]`, and write `= {source.name}` here"
        context.report(Code.BAD_READ, source, message, hint)
        return INVALID
    index = context.model.indices[axes[places[0]]]
    if (times := _times_of(context, source, index, item.is_linear)) is None:
        return INVALID
    first = _times_of(context, source, index, is_linear=False) or times
    context.model.piecewise[name] = source.name, min(first)
    level = Variable(index.name, index.name)
    value = element(source.name, (*own[: places[0]], level, *own[places[0] :]))
    term = _Knots(context, item, level, times).term(value)
    return context.helper(f"{name}_sum", item.span, term, (level,))


def _times_of(
    context: Context, node: tree.Name, index: Index, is_linear: bool
) -> list[Fraction] | None:
    if index.is_numeric:
        numbers = [index.value_at(position) for position in range(len(index))]
        if context.model.start_date and (
            unit := larger_unit(index.name, list(map(float, numbers)))
        ):
            message = f"the levels of `{index.name}` look like numbers of {unit}s, but are days"
            hint = f"write them as dates, as in `index {index.name} = [2020-03-01, 2020-04-01]`"
            context.report(Code.BAD_DATE, node, message, hint)
            return None
        return numbers
    start, times = context.model.start_date, list[Fraction]()
    for label in map(str, index.levels):
        message = f'the level "{clip(label)}" of `{index.name}` is no time or date'
        hint = f"write `index {index.name} = [0, 30, 60]`, or `[2020-03-01, 2020-03-23]`"
        moment = _moment(label, is_linear)
        if moment and start:
            if (days := Fraction(days_since(start, moment))) not in times:
                times.append(days)
                continue
            message, hint = f'the time "{clip(label)}" is in `{index.name}` twice', "remove one"
        elif moment:
            message = f"the levels of `{index.name}` are dates, but the model has none"
            hint = "give the `time` line dates too, as in `time 2020-03-01 to 2020-12-31`"
        context.report(Code.BAD_DATE, node, message, hint)
        return None
    return times


def _moment(label: str, is_linear: bool) -> datetime | None:
    """A week's or a month's value holds from its start or, if values are joined, at its middle."""
    with contextlib.suppress(ValueError):
        if is_linear and is_interval(label):
            begin, end = parse_interval(label, "iso")
            return begin + (end - begin) / 2
        return lone_date(label) if is_date(label) else None
    return None


class _Knots:
    """Each level's time, and those of its neighbours. The levels may be in any order."""

    def __init__(
        self, context: Context, item: tree.Item, level: Variable, times: list[Fraction]
    ) -> None:
        self._context, self._item, self._level, self._times = context, item, level, times
        self._ordered = sorted(times)

    def _table(self, word: str, shift: int) -> Ref:
        """Past either end it has a time that no formula uses."""
        padded = [self._ordered[0] - 1, *self._ordered, self._ordered[-1] + 1]
        ranks = {time: rank for rank, time in enumerate(self._ordered, 1)}
        table = tuple(padded[ranks[time] + shift] for time in self._times)
        name = self._context.fresh_name(f"{self._item.target.name}_{word}")
        self._context.model.quantities[name] = Quantity(
            name, "helper", (self._level,), self._item.span, table=table
        )
        return element(name, (self._level,))

    def _is_end(self, end: int) -> Expr:
        position = Fraction(self._times.index(self._ordered[end]))
        return Apply("==", (Position(self._level), position))

    def term(self, value: Ref) -> Expr:
        own, following = self._table("time", 0), self._table("next", 1)
        if not self._item.is_linear:
            has_begun = any_of(self._is_end(0), Apply(">=", (TIME, own)))
            lasts = any_of(self._is_end(-1), Apply("<", (TIME, following)))
            return Apply("if", (all_of(has_begun, lasts), value, _ZERO))
        rising = self._slope(self._is_end(0), ">", self._table("previous", -1), own)
        falling = self._slope(self._is_end(-1), "<", following, own)
        return Apply("*", (value, Apply("if", (Apply("<", (TIME, own)), rising, falling))))

    @staticmethod
    def _slope(is_end: Expr, sign: str, neighbour: Ref, own: Ref) -> Expr:
        """A weight that goes from 0 at a neighbour's time to 1 at its own, and is 1 past an end."""
        gone, whole = (Apply("+", (time, Apply("neg", (neighbour,)))) for time in (TIME, own))
        share = Apply("*", (gone, Apply("inv", (whole,))))
        return Apply(
            "if", (is_end, _ONE, Apply("if", (Apply(sign, (TIME, neighbour)), share, _ZERO)))
        )
