"""Time series as piecewise functions."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from fractions import Fraction

from epidsl.sbml.formulas import decimal, minus, op, over, plus, times
from epidsl.semantics.expr import Expr


def as_piecewise(
    moments: Sequence[float], values: Sequence[float], time: Expr, is_linear: bool
) -> Expr:
    knots = list(zip(map(decimal, moments), map(decimal, values), strict=True))
    return by_time(_lines(knots, time) if is_linear else _steps(knots), time)


def by_time(pieces: Sequence[tuple[Fraction, Expr]], time: Expr) -> Expr:
    """Each piece from its time on, and the first before that too. Halving keeps the nest shallow."""
    if len(pieces) == 1:
        return pieces[0][1]
    half = len(pieces) // 2
    before, after = by_time(pieces[:half], time), by_time(pieces[half:], time)
    return op("if", op("<", time, pieces[half][0]), before, after)


def _steps(knots: list[tuple[Fraction, Fraction]]) -> list[tuple[Fraction, Expr]]:
    return [next(same) for _, same in itertools.groupby(knots, lambda knot: knot[1])]


def _lines(knots: list[tuple[Fraction, Fraction]], time: Expr) -> list[tuple[Fraction, Expr]]:
    lines = [
        (start, plus(low, over(times(high - low, minus(time, start)), end - start)))
        for (start, low), (end, high) in itertools.pairwise(knots)
    ]
    return [knots[0], *lines, knots[-1]]
