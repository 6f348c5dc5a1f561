"""Writes expressions as the language spells them."""

from __future__ import annotations

from enum import IntEnum
from fractions import Fraction

from epidsl.semantics.expr import (
    COMPARISONS,
    TRUE,
    Apply,
    Expr,
    Position,
    Ref,
    Variable,
    factors_of,
    map_leaves,
    operands,
)
from epidsl.semantics.model import Model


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


class _Unspellable(Exception):
    """The checked form no longer shows what the author wrote."""


def spelt_out(model: Model, expr: Expr, over: tuple[Variable, ...] = ()) -> str | None:
    """An expression of a model, summed `over` some variables, in the author's own names."""

    def summed(body: Expr, variables: tuple[Variable, ...]) -> Expr:
        loops = [f"for {v.name} in {v.index}" for v in variables if is_visible(v.index)]
        named = map_leaves(body, with_name)
        return Ref(f"sum({written(named)} {' '.join(loops)})") if loops else named

    def is_visible(index: str) -> bool:
        return not (model.indices[index].is_stage or model.indices[index].is_space)

    def with_name(leaf: Ref | Position) -> Expr:
        if isinstance(leaf, Position):
            raise _Unspellable
        quantity = model.quantities.get(leaf.name)
        if quantity and quantity.kind == "helper":
            if quantity.table or quantity.guard != TRUE:
                raise _Unspellable
            return summed(quantity.at(leaf), quantity.over)
        levels = [
            _level(model, axis, *subscript)
            for axis, subscript in zip(model.axes_of(leaf.name), leaf.subscripts, strict=True)
            if is_visible(axis)
        ]
        return Ref(f"{leaf.name}[{', '.join(levels)}]" if levels else leaf.name)

    try:
        return written(summed(expr, over))
    except _Unspellable:
        return None


def _level(model: Model, axis: str, variable: Variable | None, offset: int) -> str:
    if variable:
        return variable.name + (f" {'+-'[offset < 0]} {abs(offset)}" if offset else "")
    index = model.indices[axis]
    return written(index.value_at(offset)) if index.is_numeric else f'"{index.levels[offset]}"'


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
        case "conv", (kernel, spread, _):
            return f"conv({written(kernel)}, {written(spread)})", _Binds.ATOM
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
