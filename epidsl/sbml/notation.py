"""Writes expressions and text as the language spells them."""

from __future__ import annotations

from collections.abc import Container
from enum import IntEnum
from fractions import Fraction

from epidsl.sbml.formulas import operands, times
from epidsl.semantics.expr import COMPARISONS, Apply, Expr, Ref, factors_of


class _Binds(IntEnum):
    IF = 0
    OR = 1
    AND = 2
    NOT = 3
    COMPARISON = 4
    SUM = 5
    PRODUCT = 6
    POWER = 7
    ATOM = 8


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


def written(expr: Expr, least: int = _Binds.IF) -> str:
    text, binds = _written(expr)
    return text if binds >= least else f"({text})"


def written_as_sum(expr: Expr) -> str:
    """For the places in the grammar that take no bare `if`."""
    return written(expr, _Binds.SUM)


def _written(expr: Expr) -> tuple[str, int]:
    if isinstance(expr, Fraction):
        return _number(expr)
    if isinstance(expr, Ref):
        return expr.name, _Binds.ATOM
    assert isinstance(expr, Apply)
    match expr.operator, expr.arguments:
        case (("true" | "false") as truth, _):
            return "1 > 0" if truth == "true" else "0 > 1", _Binds.COMPARISON
        case name, ():
            return name, _Binds.ATOM
        case "if", (test, Fraction(numerator=1, denominator=1), Fraction(numerator=0)):
            return f"({written(test)})", _Binds.ATOM
        case "if", (test, then, otherwise):
            start = f"if {written(test, _Binds.OR)} then {written(then, _Binds.OR)}"
            return f"{start} else {written(otherwise)}", _Binds.IF
        case (("and" | "or") as word, parts):
            binds = _Binds[word.upper()]
            return f" {word} ".join(written(part, binds + 1) for part in parts), binds
        case "not", (inner,):
            return f"not {written(inner, _Binds.SUM)}", _Binds.NOT
        case sign, parts if sign in COMPARISONS:
            return f" {sign} ".join(map(written_as_sum, parts)), _Binds.COMPARISON
        case "+", (first, *rest):
            return " ".join([written_as_sum(first), *map(_term, rest)]), _Binds.SUM
        case "neg", (inner,):
            return f"-{written(inner, _Binds.PRODUCT)}", _Binds.SUM
        case (("*" | "inv"), _):
            return _product(factors_of(expr)), _Binds.PRODUCT
        case "^", parts:
            return "^".join(written(part, _Binds.ATOM) for part in parts), _Binds.POWER
    return f"{expr.operator}({', '.join(map(written, expr.arguments))})", _Binds.ATOM


def _term(expr: Expr) -> str:
    if isinstance(expr, Fraction) and expr < 0:
        return f"- {written(-expr, _Binds.PRODUCT)}"
    sign, (term,) = ("-", inner) if (inner := operands(expr, "neg")) else ("+", (expr,))
    return f"{sign} {written(term, _Binds.PRODUCT)}"


def _product(factors: list[Expr]) -> str:
    above = [written(part, _Binds.POWER) for part in factors if not operands(part, "inv")]
    below = [written(inner, _Binds.POWER) for part in factors for inner in operands(part, "inv")]
    return " / ".join([" * ".join(above) or "1", *below])


def _number(value: Fraction) -> tuple[str, int]:
    text = repr(float(value)).removesuffix(".0").replace("e+", "e").replace("e-0", "e-")
    if Fraction(text) != value and value.denominator > 1:
        return f"{value.numerator}/{value.denominator}", _Binds.SUM
    return text, _Binds.SUM if value < 0 else _Binds.ATOM
