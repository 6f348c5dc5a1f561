"""The language's operations where sympy's own would not do for generating code.

`Piecewise`, `And` and `Min` reorder their arguments, though only the chosen branch may be
evaluated, and they are slow to build. `Pow` differentiates `I^p` to `p I^p / I`, which has no value
at 0.
"""

from __future__ import annotations

from typing import Any

import sympy


class Operation(sympy.Function):  # type: ignore[misc]
    """Piecewise constant, unless a subclass says otherwise."""

    def _eval_derivative(self, symbol: Any) -> Any:
        return sympy.S.Zero

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _eval_is_commutative(self) -> bool:
        return True


class Condition(Operation):
    operator: str


CONDITIONS = {
    operator: type(name, (Condition,), {"operator": operator})
    for operator, name in {
        "<": "Less", "<=": "AtMost", ">": "More", ">=": "AtLeast", "==": "Equal", "!=": "Unequal",
        "and": "AllOf", "or": "AnyOf", "not": "Negation", "true": "Always", "false": "Never",
    }.items()
}  # fmt: skip


class Floor(Operation):
    pass


class Ceil(Operation):
    pass


class Sign(Operation):
    pass


class IfElse(Operation):
    @classmethod
    def eval(cls, condition: Any, then: Any, otherwise: Any) -> Any:
        return then if then == otherwise else None

    def _eval_derivative(self, symbol: Any) -> Any:
        condition, then, otherwise = self.args
        return IfElse(condition, derivative(then, symbol), derivative(otherwise, symbol))


class Minimum(Operation):
    def _eval_derivative(self, symbol: Any) -> Any:
        return derivative(IfElse(CONDITIONS["<="](*self.args), *self.args), symbol)


class Maximum(Operation):
    def _eval_derivative(self, symbol: Any) -> Any:
        return derivative(IfElse(CONDITIONS[">="](*self.args), *self.args), symbol)


class Absolute(Operation):
    def _eval_derivative(self, symbol: Any) -> Any:
        return Sign(self.args[0]) * derivative(self.args[0], symbol)


class Mod(Operation):
    def _eval_derivative(self, symbol: Any) -> Any:
        left, right = self.args
        return derivative(left, symbol) - Floor(left / right) * derivative(right, symbol)


class Expm1(Operation):
    def _eval_derivative(self, symbol: Any) -> Any:
        return sympy.exp(self.args[0]) * derivative(self.args[0], symbol)


class Log1p(Operation):
    def _eval_derivative(self, symbol: Any) -> Any:
        return derivative(self.args[0], symbol) / (1 + self.args[0])


class Power(Operation):
    @classmethod
    def eval(cls, base: Any, exponent: Any) -> Any:
        return base**exponent if exponent.is_Integer and abs(exponent) <= 16 else None

    def _eval_derivative(self, symbol: Any) -> Any:
        base, exponent = self.args
        through_base = exponent * Power(base, exponent - 1) * derivative(base, symbol)
        rise = derivative(exponent, symbol)
        return through_base + self * sympy.log(base) * rise if rise != 0 else through_base


class Limited(Operation):
    """What to add to a cell's density for that at its face, from the rises before and after."""

    def _eval_derivative(self, symbol: Any) -> Any:
        slopes = (derivative(rise, symbol) for rise in self.args)
        return sympy.Add(*(Limiting(*self.args, k) * slope for k, slope in enumerate(slopes)))


class Limiting(Operation):
    """The derivative of `Limited` by one of its arguments."""


class Convolved(Operation):
    """A kernel's integral times a value. Its derivative has the moment in the integral's place."""

    def _eval_derivative(self, symbol: Any) -> Any:
        return self.args[2] * derivative(self.args[1], symbol)


class Held(Operation):
    """A factor that is not differentiated."""


class Uncancelled(Operation):
    """A divisor that is also a factor: `x / x` is 0 where `x` is, and must not become 1."""


def derivative(expr: Any, symbol: Any) -> Any:
    """As `expr.diff(symbol)`, without visiting the parts that are free of the symbol."""
    if not expr.has_xfree({symbol}):
        return sympy.S.Zero
    if expr.is_Add:
        return sympy.Add(*(derivative(term, symbol) for term in expr.args))
    if expr.is_Mul:
        terms = [
            sympy.Mul(*expr.args[:k], slope, *expr.args[k + 1 :])
            for k, factor in enumerate(expr.args)
            if (slope := derivative(factor, symbol)) != 0
        ]
        return sympy.Add(*terms)
    if expr.is_Pow:
        return expr.exp * expr.base ** (expr.exp - 1) * derivative(expr.base, symbol)
    return expr._eval_derivative(symbol)
