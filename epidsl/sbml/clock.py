"""Rates that jump in time, in a form that other solvers neither step over nor stall at.

They compare with a parameter that holds the time of the last switch, and events move it on. So a
rate is smooth while it is integrated, and the solver starts afresh at each jump.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

from epidsl.sbml.formulas import ZERO, decimal, minus, op, over, plus, times
from epidsl.semantics.expr import TIME, Expr, Ref
from epidsl.semantics.model import Model

Pieces = Sequence[tuple[Fraction, Expr]]


class Clock:
    def __init__(self, model: Model, last_switch: Ref) -> None:
        self.start = model.time[0] if model.time else ZERO
        self.now = plus(TIME, self.start)
        """The model's `t`. SBML's time always starts at 0."""
        self.last_switch = last_switch
        self.thresholds: dict[Expr, None] = {}
        """Conditions that turn true at a switch."""
        self.knots: set[Fraction] = set()
        """The switches of inputs, in SBML's time."""

    def compared(self, sign: str, time: Expr, can_move: bool) -> Expr:
        """`t`, compared with a time that only an event could move."""
        self.thresholds[op(">=" if sign in ("<", ">=") else ">", self.now, time)] = None
        return op(sign, self.now if can_move else plus(self.last_switch, self.start), time)

    def series(self, moments: Sequence[float], values: Sequence[float], is_linear: bool) -> Expr:
        knots = [
            (decimal(t) - self.start, decimal(v)) for t, v in zip(moments, values, strict=True)
        ]
        pieces = _lines(knots) if is_linear else _steps(knots)
        self.knots.update(time for time, _ in pieces[1:])
        return by_time(pieces, TIME if is_linear else self.last_switch)


def by_time(pieces: Pieces, time: Expr) -> Expr:
    """Each piece from its time on, and the first before that. Halving keeps the nest shallow."""
    if len(pieces) == 1:
        return pieces[0][1]
    half = len(pieces) // 2
    before, after = by_time(pieces[:half], time), by_time(pieces[half:], time)
    return op("if", op("<", time, pieces[half][0]), before, after)


def _steps(knots: list[tuple[Fraction, Fraction]]) -> Pieces:
    return [next(same) for _, same in itertools.groupby(knots, lambda knot: knot[1])]


def _lines(knots: list[tuple[Fraction, Fraction]]) -> Pieces:
    lines = [
        (start, plus(low, over(times(high - low, minus(TIME, start)), end - start)))
        for (start, low), (end, high) in itertools.pairwise(knots)
    ]
    return [knots[0], *lines, knots[-1]]
