"""The effective reproduction number Rt along a run: the spectral radius of F V⁻¹ at each time.

Here F and V hold per-capita rates at the run's own state, so that F x is the new infections and
V x all other changes to the infected x. Rt is then R0 at the disease-free equilibrium and, without
imported cases, 1 at every endemic one. For an SIR it is R0·S/N.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.analysis.context import (
    AnalysisContext,
    infected_patterns,
    require_infected,
    variant,
)
from epidsl.runtime.analysis.linearisation import Partials
from epidsl.runtime.analysis.next_generation_matrix import NextGenerationMatrices, as_dense
from epidsl.runtime.analysis.per_capita import per_capita_rates
from epidsl.runtime.analysis.reproduction import spectral_radius
from epidsl.runtime.core.arguments import Names
from epidsl.runtime.core.graphs import reachable
from epidsl.runtime.core.system import System

_QUICK_UP_TO = 60  # infected states, up to which dense elimination is tried first
_MIN_PIVOT = 1e-9  # of its diagonal entry; with a smaller pivot, V may be singular
_SAME = 1e-9  # if Rt rises by a larger share as the absent tend to 0, its limit is infinite


def along_run(
    system: System,
    moments: Iterable[tuple[float, np.ndarray, np.ndarray]],
    infected: Names | None = None,
) -> np.ndarray:
    """Rt for each (time, state, parameters). With `infected`, that of one strain."""
    chosen = None if infected is None else infected_patterns(system.spec, infected)
    if chosen is not None and set(chosen) == set(system.spec.infected):
        chosen = None
    if chosen is None:
        require_infected(system.spec)
    held = variant(system, chosen, holds_totals=True)
    context = AnalysisContext(held, np.empty(0), 0.0, held.spec.infected_mask())
    numbers = []
    for t, y, p in moments:
        try:
            numbers.append(_effective_reproduction_number(replace(context, p=p, t=t), y))
        except AnalysisError as error:
            raise AnalysisError(f"at {system.spec.moment(t)}, {error}") from None
    if chosen is None and not any(numbers):
        _warn_of_left_out(AnalysisContext(system, p, t, context.infected), y)
    return np.array(numbers)


def _warn_of_left_out(context: AnalysisContext, y: np.ndarray) -> None:
    """Rt is 0 throughout if every infection passes through a state that `infected` lacks."""
    from epidsl.runtime.analysis.checks import warn_of_reservoirs

    free = np.where(context.infected, 0.0, y)
    rows, columns, partials, _ = context.system.jacobian_entries(context.t, free, context.p)
    feeds = (partials > 0) & np.isin(rows, np.flatnonzero(context.infected)) & (columns < len(y))
    for field in context.system.spec.compartments.values():
        if np.isin(columns[feeds], range(field.start, field.place.stop)).any():
            free[field.place] = 0.0
    warn_of_reservoirs(context, free)


def _effective_reproduction_number(context: AnalysisContext, y: np.ndarray) -> float:
    y = np.where(context.infected & (y < 0), 0.0, y)
    present = context.infected & (y > 0)
    # With nobody infected, anyone could be the first.
    starts = present if present.any() else context.infected
    numbers = [_reachable_radius(context, rates, starts) for rates in per_capita_rates(context, y)]
    return math.inf if numbers[-1] > numbers[0] * (1 + _SAME) else numbers[-1]


def _reachable_radius(context: AnalysisContext, rates: Partials, starts: np.ndarray) -> float:
    """The spectral radius of F V⁻¹, over the infected states that `starts` can reach."""
    if context.infected.sum() <= _QUICK_UP_TO:
        F, V = as_dense(context, rates)
        if (radius := _quick_radius(F, V, starts[context.infected])) is not None:
            return radius
    return spectral_radius(_matrices(context, rates, starts))


def _quick_radius(F: np.ndarray, V: np.ndarray, reached: np.ndarray) -> float | None:
    """By Gauss-Jordan elimination. None unless F ≥ 0 and V is clearly an M-matrix."""
    if not reached.all():
        links = (F != 0) | (V != 0)
        while (links @ reached > reached).any():
            reached = reached | links @ reached
        F, V = F[reached][:, reached], V[reached][:, reached]
    if F.min() < 0 or (V - np.diag(V.diagonal())).max() > 0:
        return None
    # Elimination down the diagonal: its pivots and its accuracy are the same in any units.
    rows = np.hstack([V, F])
    for k, min_pivot in enumerate(_MIN_PIVOT * abs(V.diagonal())):
        if not rows[k, k] > min_pivot:
            return None
        row = rows[k] / rows[k, k]
        rows -= rows[:, k, None] * row
        rows[k] = row
    return float(abs(np.linalg.eigvals(rows[:, len(V) :])).max())


def _matrices(
    context: AnalysisContext, rates: Partials, starts: np.ndarray
) -> NextGenerationMatrices:
    """F and V with only the entries on a path from `starts` to an infected state."""
    lets = np.zeros(context.system.spec.let_size, bool)
    links = rates.F.joined(rates.V).joined(rates.lets)
    can_move = np.append(context.infected, ~lets)
    links = links.select(can_move[links.rows] & can_move[links.columns])
    reached = reachable(np.append(starts, lets), links.columns, links.rows)
    infected = reached[: len(starts)]
    kept = reached & reachable(np.append(infected, lets), links.rows, links.columns)
    parts = (part.select(kept[part.rows] & kept[part.columns]) for part in rates)
    return NextGenerationMatrices(replace(context, infected=infected), Partials(*parts))
