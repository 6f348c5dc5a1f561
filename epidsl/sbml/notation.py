"""Tidies text and formulas for a `.epi` file."""

from __future__ import annotations

from collections.abc import Container

from epidsl.sbml.formulas import times
from epidsl.semantics.expr import Apply, Expr, Ref, factors_of


def one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def quoted(text: str) -> str:
    """A description, with the space before it; nothing for an empty one."""
    plain = one_line(text).replace('"', "'")
    return f' "{plain}"' if plain else ""


def cancelled(expr: Expr, sizes: Container[str]) -> Expr:
    """Without the sizes that a product both multiplies and divides by."""
    if not isinstance(expr, Apply):
        return expr
    expr = Apply(expr.operator, tuple(cancelled(part, sizes) for part in expr.arguments))
    if expr.operator != "*":
        return expr
    factors = factors_of(expr)
    for size in [factor for factor in factors if isinstance(factor, Ref) and factor.name in sizes]:
        if (divisor := Apply("inv", (size,))) in factors:
            factors.remove(size)
            factors.remove(divisor)
    return times(*factors)
