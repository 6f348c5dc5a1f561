"""The disease-free state in symbols."""

from __future__ import annotations

from typing import Any

import numpy as np
import sympy

from epidsl.semantics.expr import variables_in
from epidsl.symbolic.closed import forms
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.elimination import solve
from epidsl.symbolic.closed.scalars import Scalars
from epidsl.symbolic.closed.steady import State, frozen, in_symbols, with_totals
from epidsl.symbolic.infection import split_flows


def given_back(scalars: Scalars) -> State:
    """The initial state, with the infected returned to their nearest uninfected sources."""
    fed_from: dict[Any, list[Any]] = {}
    for found in split_flows(scalars.model):
        for (origin, _), condition in found.origins:
            variables = tuple(dict.fromkeys((*found.flow.variables, *variables_in(origin))))
            for positions in scalars.instances(variables):
                if all(
                    scalars.at_defaults.value(c, positions) for c in (found.flow.guard, condition)
                ):
                    for target in (ref for ref, weight in found.changes.items() if weight > 0):
                        ends = (
                            scalars.states[scalars.cell_of(ref, positions)]
                            for ref in (target, origin)
                        )
                        fed_from.setdefault(next(ends), []).append(next(ends))
    start = scalars.state(scalars.model.initial)
    state = start | dict.fromkeys(scalars.infected, sympy.S.Zero)
    for holder in scalars.infected:
        seen, frontier, sources = {holder}, [holder], list[Any]()
        while frontier and not sources:
            frontier = list(
                dict.fromkeys(
                    s for node in frontier for s in fed_from.get(node, ()) if s not in seen
                )
            )
            seen.update(frontier)
            sources = [symbol for symbol in frontier if symbol not in scalars.infected]
        total = sympy.Add(*(start[source] for source in sources))
        for source in sources:
            share = start[source] / total if total != 0 else sympy.Rational(1, len(sources))
            state[source] += start[holder] * share
    return state


def disease_free(scalars: Scalars, *, linear_only: bool = False) -> State:
    """The one steady state of the uninfected that is feasible and stable at the defaults."""
    nobody = dict.fromkeys(scalars.infected, sympy.S.Zero)
    if scalars.model.disease_free:
        return scalars.state(scalars.model.disease_free)
    start, everyone = given_back(scalars), scalars.emptied(frozenset(nobody)).equations
    if any(frozen(scalars, everyone[symbol]) != 0 for symbol in nobody):
        raise NoClosedForm("infections arrive when nobody is infected")
    equations = {s: frozen(scalars, expr) for s, expr in everyone.items() if s not in nobody}
    if all(expr.xreplace(start) == 0 for expr in equations.values()):
        return {symbol: forms.tidy(value, scalars.number) for symbol, value in start.items()}
    slopes = sympy.Matrix(list(equations.values())).jacobian(list(equations))
    if linear_only and slopes.has(*equations):
        raise NoClosedForm("the uninfected do not obey linear equations")
    conditions = with_totals(equations, start)
    found = [
        state
        for case in solve(conditions, list(equations))
        for state in in_symbols(scalars, case, list(equations))
        if _attracts(scalars, slopes, state, len(conditions) - len(equations))
    ]
    if len(found) != 1:
        raise NoClosedForm("for parameters in general, the uninfected have no single limit")
    return {symbol: (found[0] | nobody)[symbol] for symbol in start}


def _attracts(scalars: Scalars, slopes: Any, state: State, totals: int) -> bool:
    """One more neutral mode than totals means rates that balance only at their default values."""
    values = np.array([scalars.number(value) for value in state.values()])
    if not (values.real >= 0).all() or values.imag.any() or not values.any():
        return False
    numbers = np.array(
        [[scalars.number(x.xreplace(state)) for x in row] for row in slopes.tolist()]
    )
    if not np.isfinite(numbers).all():
        return False
    rates, noise = np.linalg.eigvals(numbers).real, 1e-11 * abs(numbers).max()
    return bool(rates.max() <= noise and (rates >= -noise).sum() == totals)
