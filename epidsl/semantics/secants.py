"""Arithmetic on values that are split into a base and a part that is so much for each infected.

The part's coefficients are marked `held`, so that its derivatives are per-capita rates: the slopes
of secants from the base. Each slope is written so that it stays accurate for a tiny part.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from epidsl.semantics.expr import FALSE, TRUE, Apply, Expr, product_of

ZERO, ONE, HALF = Fraction(0), Fraction(1), Fraction(1, 2)


class Split(NamedTuple):
    """The value `base + part`."""

    base: Expr
    part: Expr = ZERO
    only_jumps: bool = False
    """Whether the infected do no more than choose between branches."""

    @property
    def moves(self) -> bool:
        return self.part != ZERO

    @property
    def value(self) -> Expr:
        return plus(self.base, self.part)


def apply(operator: str, *arguments: Expr) -> Expr:
    return Apply(operator, arguments)


def plus(*terms: Expr) -> Expr:
    kept = tuple(term for term in terms if term != ZERO)
    return Apply("+", kept) if len(kept) > 1 else kept[0] if kept else ZERO


def minus(left: Expr, right: Expr) -> Expr:
    return left if right == ZERO else plus(left, apply("neg", right))


def times(*factors: Expr) -> Expr:
    return ZERO if ZERO in factors else product_of([f for f in factors if f != ONE] or [ONE])


def over(above: Expr, below: Expr) -> Expr:
    return times(above, apply("inv", below))


def choice(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    if condition == TRUE or then == otherwise:
        return then
    return otherwise if condition == FALSE else apply("if", condition, then, otherwise)


def scaled(part: Expr, *factors: Expr) -> Expr:
    """The part times factors that are not differentiated."""
    slope = times(*factors)
    return times(part, slope if isinstance(slope, Fraction) else apply("held", slope))


def spread(amount: Expr, part: Expr) -> Expr:
    """An amount, shared among the infected as the part is."""
    return scaled(part, over(amount, part))


def total(terms: Sequence[Split]) -> Split:
    base, part = plus(*(each.base for each in terms)), plus(*(each.part for each in terms))
    return Split(base, part, _only_jump(terms))


def negative(u: Split) -> Split:
    return u._replace(base=minus(ZERO, u.base), part=minus(ZERO, u.part))


def product(factors: Sequence[Split], values: Sequence[Expr]) -> Split:
    """Each factor in turn falls to its base, so none counts after one whose base is 0."""
    bases = [factor.base for factor in factors]
    parts = (scaled(u.part, *bases[:k], *values[k + 1 :]) for k, u in enumerate(factors))
    return Split(times(*bases), plus(*parts), _only_jump(factors))


def branches(condition: Expr, then: Split, otherwise: Split) -> Split:
    base = choice(condition, then.base, otherwise.base)
    part = choice(condition, then.part, otherwise.part)
    return Split(base, part, _only_jump([then, otherwise]))


def with_jump(u: Split, base: Expr, cause: Expr) -> Split:
    """Take another branch's base, and lay the difference on what chose between them."""
    if base == u.base or cause == ZERO:
        return u
    part = plus(u.part, spread(minus(u.base, base), cause))
    return Split(base, part, u.only_jumps or not u.moves)


def least(u: Split, v: Split) -> Split:
    chosen = branches(apply("<=", u.value, v.value), u, v)
    base = u.base if u.base == v.base else apply("min", u.base, v.base)
    return with_jump(chosen, base, minus(u.part, v.part))


def greatest(u: Split, v: Split) -> Split:
    return negative(least(negative(u), negative(v)))


def power(u: Split, exponent: Split) -> Split:
    """The exponent falls to its base first, and then `u` does."""
    p, rise = exponent.base, exponent.part
    log = apply("log", u.value)
    growth = _unless_zero(rise, log, over(apply("expm1", times(rise, log)), rise))
    through_exponent = scaled(rise, _raised(u.value, p), growth)
    through_u = ZERO if p == ZERO else scaled(u.part, _slope_of_power(u, p))
    base = ZERO if u.base == ZERO and p != ZERO else _raised(u.base, p)
    return Split(base, plus(through_exponent, through_u), _only_jump([u, exponent]))


def function(name: str, u: Split) -> Split:
    if name == "abs":
        return greatest(u, negative(u))
    if name == "sqrt":
        return power(u, Split(HALF))
    at_zero = {"exp": ONE, "cos": ONE, "sin": ZERO, "tan": ZERO, "tanh": ZERO}
    base = at_zero[name] if u.base == ZERO and name in at_zero else apply(name, u.base)
    return Split(base, scaled(u.part, _slope(name, u)), u.only_jumps)


def _slope(name: str, u: Split) -> Expr:
    start, step, end = u.base, u.part, u.value
    half = times(HALF, step)
    match name:
        case "inv":
            return apply("neg", apply("inv", times(start, end)))
        case "exp":
            return times(apply("exp", start), _chord("expm1", step))
        case "log":
            return over(_chord("log1p", over(step, start)), start)
        case "sin":
            return times(apply("cos", plus(start, half)), _chord("sin", half))
        case "cos":
            return apply("neg", times(apply("sin", plus(start, half)), _chord("sin", half)))
        case "tan":
            return over(_chord("sin", step), times(apply("cos", start), apply("cos", end)))
        case "tanh":
            both = times(apply("tanh", start), apply("tanh", end))
            return times(_chord("tanh", step), minus(ONE, both))
    return over(minus(apply(name, end), apply(name, start)), step)


def _slope_of_power(u: Split, p: Expr) -> Expr:
    start, step, end, less = u.base, u.part, u.value, minus(p, ONE)
    if start == ZERO:
        return _raised(end, less)
    share = over(step, start)
    growth = over(apply("expm1", times(p, apply("log1p", share))), share)
    near = times(_raised(start, less), _unless_zero(share, p, growth))
    far = over(minus(_raised(end, p), _raised(start, p)), step)
    is_near = apply("<", apply("abs", step), apply("abs", start))
    return _unless_zero(start, _raised(end, less), choice(is_near, near, far))


def _raised(base: Expr, exponent: Expr) -> Expr:
    return ONE if exponent == ZERO else apply("^", base, exponent)


def _chord(name: str, x: Expr) -> Expr:
    """g(x)/x, for a function that leaves 0 with the slope 1."""
    return _unless_zero(x, ONE, over(apply(name, x), x))


def _unless_zero(x: Expr, limit: Expr, otherwise: Expr) -> Expr:
    return choice(apply("==", x, ZERO), limit, otherwise)


def _only_jump(splits: Iterable[Split]) -> bool:
    return all(each.only_jumps for each in splits if each.moves)
