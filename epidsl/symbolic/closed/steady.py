"""Steady states in symbols, and when one is stable."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import sympy

from epidsl.symbolic.closed import forms
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.elimination import Case, solve
from epidsl.symbolic.closed.scalars import Scalars

State = dict[Any, Any]


def frozen(scalars: Scalars, expr: Any) -> Any:
    """At the first time, and at the place that analyses use."""
    values = scalars.coordinates | ({scalars.time: scalars.start} if scalars.time.is_Symbol else {})
    return expr.xreplace(values) if expr.has(*values) else expr


def acting(scalars: Scalars) -> State:
    """The frozen equations of the states that are not tallies."""
    equations = scalars.equations.items()
    return {s: frozen(scalars, expr) for s, expr in equations if s not in scalars.tallies}


def with_totals(equations: State, start: State) -> list[Any]:
    """The conditions for rest, and for each conserved total to keep its value."""
    totals = forms.conserved_totals(equations)
    return [*equations.values(), *(total - total.xreplace(start) for total in totals)]


def empty_groups(scalars: Scalars) -> Iterator[frozenset[Any]]:
    """The sets of states whose being 0 makes some rates 0/0, which the language takes for 0."""
    states, groups = set(scalars.states.values()), set[frozenset[Any]]()
    for expr in acting(scalars).values():
        for divisor in (
            p.base for p in expr.atoms(sympy.Pow) if p.exp.is_negative and p.base.has(*states)
        ):
            members = sorted(divisor.free_symbols & states, key=str)
            terms = sympy.Add.make_args(sympy.expand(sympy.together(divisor).as_numer_denom()[0]))
            weights, shapes = zip(
                *(term.as_independent(*members, as_Add=False) for term in terms), strict=True
            )
            if not all(weight.is_positive for weight in weights):
                raise NoClosedForm(
                    "a rate divides by something that can be 0 among positive states"
                )
            if 1 not in shapes:  # then it is 0 where one state of each term is
                groups.update(map(frozenset, itertools.product(*(s.free_symbols for s in shapes))))
    ordered = sorted(groups, key=lambda group: sorted(map(str, group)))
    choices = (
        c for count in range(len(ordered) + 1) for c in itertools.combinations(ordered, count)
    )
    yield from dict.fromkeys(frozenset().union(*choice) for choice in choices)


def all_cases(scalars: Scalars, *, name_totals: bool = False) -> Iterator[Case]:
    """The steady states of all but the tallies.

    With totals such as N as unknowns of their own, density dependence swells far less.
    """
    equations = acting(scalars)
    unknowns = list(equations)
    totals = with_totals(equations, scalars.state(scalars.model.initial))[len(equations) :]
    for empty in empty_groups(scalars):
        face = scalars.emptied(empty)
        face.totals = {} if name_totals else None
        slopes = {symbol: frozen(scalars, face.equations[symbol]) for symbol in unknowns}
        named = {
            total: parts
            for total, parts in (face.totals or {}).items()
            if not parts.has(*scalars.tallies)
        }
        conditions = [*slopes.values(), *totals, *sorted(empty, key=str)]
        if not any(expr.has(sympy.zoo, sympy.nan) for expr in conditions):
            definitions = [total - parts for total, parts in named.items()]
            for total, parts in named.items():  # a total's own equation is often free of the rest
                rise, first = parts.xreplace(slopes), parts.args[0]
                definitions.append(sympy.expand_mul(rise.xreplace({first: total - parts + first})))
            yield from solve([*conditions, *definitions], [*unknowns, *named])


def equilibria(scalars: Scalars) -> list[State]:
    unknowns = list(scalars.states.values())
    found = [state for case in all_cases(scalars) for state in in_symbols(scalars, case, unknowns)]
    distinct = {
        tuple(state.values()): state for state in found if not _is_never_feasible(state)
    }.values()
    return sorted(
        distinct, key=lambda state: sum(state[symbol] != 0 for symbol in scalars.infected)
    )


def _is_never_feasible(state: State) -> bool:
    values = [value for value in state.values() if value != 0]
    ratios = (first / second for first, second in itertools.combinations(values, 2))
    return any(value.is_negative for value in (*values, *ratios))


def in_symbols(scalars: Scalars, case: Case, unknowns: list[Any]) -> Iterator[State]:
    rational = {symbol: symbol for symbol in unknowns}
    for symbol, value in case.steps:
        rational[symbol] = forms.tidy(value.xreplace(rational), scalars.number)
    for roots in itertools.product(*(_roots(scalars, *pair) for pair in case.roots.items())):
        chosen = dict(zip(case.roots, roots, strict=True))
        yield {symbol: value.xreplace(chosen) for symbol, value in rational.items()}


def _roots(scalars: Scalars, unknown: Any, polynomial: Any) -> list[Any]:
    coefficients = sympy.Poly(polynomial, unknown).all_coeffs()
    if len(coefficients) > 3:
        raise NoClosedForm(
            f"`{unknown}` is a root of a polynomial of degree {len(coefficients) - 1}"
        )
    sign = -1 if scalars.number(coefficients[0]).real < 0 else 1
    a, b, c = (forms.tidy(sign * coefficient, scalars.number) for coefficient in coefficients)
    return [(-b + side * sympy.sqrt(b**2 - 4 * a * c)) / (2 * a) for side in (1, -1)]


def routh_hurwitz(scalars: Scalars, state: State) -> list[Any]:
    """Inequalities that all hold exactly where every eigenvalue has a negative real part."""
    equations = {symbol: frozen(scalars, expr) for symbol, expr in scalars.equations.items()}
    jacobian = sympy.Matrix(list(equations.values())).jacobian(list(equations))
    jacobian = _without_totals(jacobian, forms.conserved_totals(equations), list(equations))
    jacobian = jacobian.xreplace(state)
    if jacobian.has(sympy.nan, sympy.zoo):
        raise NoClosedForm("the rates have no derivative at that state")
    jacobian = jacobian.applyfunc(lambda entry: forms.tidy(entry, scalars.number))
    conditions = [
        _is_positive(expr)
        for block in forms.blocks(jacobian)
        for factor in forms.characteristic_factors(block)
        for expr in _must_be_positive(
            [forms.tidy(c, scalars.number) for c in factor], scalars.number
        )
    ]
    return [condition for condition in dict.fromkeys(conditions) if condition is not sympy.true]


def _without_totals(jacobian: Any, totals: list[Any], states: list[Any]) -> Any:
    if not totals:
        return jacobian
    weights, dropped = sympy.Matrix(totals).jacobian(states).rref()
    kept = [k for k in range(len(states)) if k not in dropped]
    through = jacobian.extract(kept, list(dropped)) * weights.extract(
        list(range(len(dropped))), kept
    )
    return jacobian.extract(kept, kept) - through


def _must_be_positive(polynomial: list[Any], number: forms.Number) -> list[Any]:
    """Liénard and Chipart's form: every coefficient, and every other Hurwitz determinant."""
    degree = len(polynomial) - 1
    names = [sympy.S.One, *sympy.symbols(f"a1:{degree + 1}", cls=sympy.Dummy)]

    def entry(row: int, column: int) -> Any:
        return names[k] if 0 <= (k := 2 * column - row + 1) <= degree else 0

    minors = [
        sympy.expand(sympy.Matrix(size, size, entry).det()).xreplace(
            dict(zip(names[1:], polynomial[1:], strict=True))
        )
        for size in range(degree - 1, 1, -2)
    ]
    # Multiplying out a long one would take minutes, and read no better.
    return [
        *polynomial[1:],
        *(forms.tidy(m, number) if sympy.count_ops(m) < 100 else m for m in minors),
    ]


def _is_positive(expr: Any) -> Any:
    return sympy.Gt(sympy.Mul(*(f for f in sympy.Mul.make_args(expr) if not f.is_positive)), 0)
