"""The disease-free state."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from epidsl.codes import Code
from epidsl.errors import AnalysisError, SimulationError, warn_as
from epidsl.runtime.analysis.setting import Setting, warn_frozen_in_space
from epidsl.runtime.analysis.spectra import chained, has_growing_mode, solve_iteratively
from epidsl.runtime.driver import Solver
from epidsl.runtime.jacobian import to_sparse
from epidsl.runtime.native.library import address_of
from epidsl.runtime.solvers.job import Y
from epidsl.runtime.space.uniform import UniformParameters

_ADVICE = "Give the state with a `disease_free` line, or with `at=`"
_STEADY = 1e-13  # of the gross flow through a state: a little above round-off
_STEADY_AS_TYPED = 1e-6
_VANISHED = 1e-13  # of a state's own peak
_STAGES = 16  # each ten times as long as the last
_MOST_STEPS = 100_000
_SOLVE_FROM = 5000  # states


def disease_free(setting: Setting) -> np.ndarray:
    declared = setting.system.declared_disease_free
    if declared:
        y = np.zeros(setting.system.spec.state_size)
        declared(setting.p, y)
        _require_declared_steady(setting, y)
    else:
        y = limit(setting, given_back(setting))
    _warn_if_unstable(setting, y)
    return y


def given_back(setting: Setting) -> np.ndarray:
    """The initial state, with the infected returned to the compartments that they came from."""
    y, infected = setting.system.initial(setting.p), setting.infected
    parameters = setting.system.parameters
    if isinstance(parameters, UniformParameters) and (
        host := parameters.uneven_host(setting.given)
    ):
        warn_frozen_in_space(
            setting.system.spec, setting.p, f"`{host}` starts uneven in space, and is"
        )
    routes = setting.entries(setting.system.routes, y)
    routes = routes.select((routes.columns >= 0) & infected[routes.rows])
    routes.values[:] = 1.0
    fed_from = to_sparse(routes, (len(y), len(y)))

    held = np.flatnonzero(infected & (y != 0))
    result = np.where(infected, 0.0, y)
    seen = frontier = sparse.eye_array(len(y), format="csr")[held]
    while frontier.nnz:
        frontier = (frontier @ fed_from).sign()
        shares = _shares(frontier[:, ~infected], np.maximum(y[~infected], 0.0))
        result[~infected] += y[held] @ shares
        # Only those that have met no uninfected source are followed further back.
        frontier = sparse.diags_array(1.0 * (shares.sum(axis=1) == 0)) @ frontier
        frontier = frontier - frontier.multiply(seen)
        frontier.eliminate_zeros()
        seen = seen + frontier
    return result


def _shares(sources: Any, sizes: np.ndarray) -> Any:
    """Each row shared out by size, or equally where all of its sources are empty."""
    weights = sources @ sparse.diags_array(sizes)
    weights = sparse.csr_array(
        weights + sparse.diags_array(1.0 * (weights.sum(axis=1) == 0)) @ sources
    )
    weights.eliminate_zeros()
    weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
    return weights


def _imbalance(setting: Setting, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's slope, and the size of the flows that make it up."""
    system, t, p = setting.system, setting.t, setting.p
    slope = system.slope(t, y, p)
    for position in np.flatnonzero(~np.isfinite(slope))[:1]:
        flow = system.largest_flow(t, y, p, position)
        raise AnalysisError(f"the flow {flow} is not finite without the infected. {_ADVICE}")
    entries = system.jacobian_entries(t, y, p)
    sizes = abs(np.concatenate([y, system.let_values(t, y, p)]))
    with np.errstate(invalid="ignore", over="ignore"):
        parts = np.nan_to_num(abs(entries.values) * sizes[entries.columns], nan=0.0, posinf=0.0)
    return slope, np.bincount(entries.rows, parts, len(sizes))[: len(y)]


def require_no_arrivals(setting: Setting, y: np.ndarray, slope: np.ndarray) -> None:
    for position in np.flatnonzero(setting.infected & (slope != 0))[:1]:
        flow = setting.system.largest_flow(setting.t, y, setting.p, position)
        raise AnalysisError(
            f"there is no disease-free state: the flow {flow} changes `{setting.label(position)}` "
            "when nobody is infected. If its source is infected too, add that to `infected`; if it "
            "brings cases from outside, set it to 0 with `params`"
        )


def _require_declared_steady(setting: Setting, y: np.ndarray) -> None:
    for position in np.flatnonzero(setting.infected & (y != 0))[:1]:
        name = setting.label(position)
        raise AnalysisError(f"the `disease_free` state must have no infected, but sets `{name}`")
    slope, gross = _imbalance(setting, y)
    require_no_arrivals(setting, y, slope)
    for position in np.flatnonzero(abs(slope) > _STEADY_AS_TYPED * gross)[:1]:
        raise AnalysisError(
            f"the `disease_free` state is not steady: `{setting.label(position)}` changes at the "
            f"rate {slope[position]:.3g}. Correct it, or use `at=` for a state that need not be"
        )


def limit(setting: Setting, start: np.ndarray) -> np.ndarray:
    """Follow the uninfected until they rest. The solver keeps whatever totals are conserved."""
    y, peak, duration = start, abs(start), 0.0
    for stage in range(_STAGES):
        settled = np.where(abs(y) <= _VANISHED * peak, 0.0, y)
        slope, gross = _imbalance(setting, settled)
        require_no_arrivals(setting, settled, slope)
        if (abs(slope) <= _STEADY * gross).all():
            return require_survivors(setting, start, settled)
        if (
            stage == 0
            and len(y) > _SOLVE_FROM
            and (found := _linear_limit(setting, y, slope)) is not None
        ):
            return require_survivors(setting, start, found)
        duration = 10 * duration or 10 / fastest_rate(setting, y)
        y = np.where(setting.infected, 0.0, advance(setting, y, duration))
        peak = np.maximum(peak, abs(y))
    raise _no_limit(setting, start, y)


def _linear_limit(setting: Setting, start: np.ndarray, slope: np.ndarray) -> np.ndarray | None:
    """The limit in one stride, where the uninfected obey linear equations, as they often do.

    A Krylov method moves only along slopes, and so keeps every conserved total.
    """
    system, y, healthy = setting.system, start, ~setting.infected
    partials = _uninfected_partials(setting, start)
    apply = chained(partials[: healthy.sum()], partials[healthy.sum() :])
    first_slope = slope
    for _ in range(3):
        step = solve_iteratively(apply, -slope[healthy], 2000, 1e-7)
        if step is None:
            return None
        y = y.copy()
        y[healthy] += step
        y[abs(y) <= _VANISHED * abs(start).max()] = 0.0
        slope, gross = _imbalance(setting, y)
        if (abs(slope) <= _STEADY * gross).all():
            halfway = system.slope(setting.t, (start + y) / 2, setting.p)
            is_linear = abs(halfway - first_slope / 2).max() <= 1e-9 * abs(first_slope).max()
            return y if is_linear and y.min() >= 0 and y.any() else None
    return None


def _uninfected_partials(setting: Setting, y: np.ndarray) -> Any:
    """The Jacobian among the uninfected, with the lets as further unknowns."""
    size = len(y) + setting.system.spec.let_size
    entries = setting.system.jacobian_entries(setting.t, y, setting.p)
    kept = np.append(~setting.infected, np.ones(size - len(y), bool))
    return to_sparse(entries.select(np.isfinite(entries.values)), (size, size))[kept][:, kept]


def fastest_rate(setting: Setting, y: np.ndarray) -> float:
    entries = setting.system.jacobian_entries(setting.t, y, setting.p)
    on_diagonal = (entries.rows == entries.columns) & np.isfinite(entries.values)
    rates = abs(entries.values[on_diagonal][~setting.infected[entries.rows[on_diagonal]]])
    return float(rates.max(initial=0.0)) or 1.0


def advance(
    setting: Setting,
    y: np.ndarray,
    duration: float,
    rtol: float = 1e-9,
    most_steps: float = _MOST_STEPS,
) -> np.ndarray:
    """The state after some time, with the rates frozen."""
    smallest = abs(y[y != 0]).min(initial=1.0)
    times, atol = np.array([0.0, duration]), np.array(1e-3 * _VANISHED * smallest)
    solver = Solver(setting.system, setting.p, y, times, rtol, atol)
    job, output = solver.job, np.empty((2, len(y)))
    job.frozen, job.frozen_time = 1, setting.t
    job.output, job.width = address_of(output), len(y)
    solver.step_limit = most_steps
    try:
        solver.run("auto")
    except SimulationError:
        raise _no_limit(setting, y, solver.row(Y)) from None
    if job.t < duration or abs(output[1]).max() > 1e40 * max(abs(y).max(), 1.0):
        raise _no_limit(setting, y, solver.row(Y))
    return np.asarray(output[1])


def _no_limit(setting: Setting, start: np.ndarray, end: np.ndarray) -> AnalysisError:
    position = int(np.argmax(abs(end - start)))
    grows = abs(end[position]) > 1e6 * abs(start[position]) > 0 or abs(end[position]) > 1e12
    behaviour = "grows without bound" if grows else "never settles"
    return AnalysisError(
        f"there is no disease-free state: without the infected, `{setting.label(position)}` "
        f"{behaviour}, so it has no limit. {_ADVICE}"
    )


def require_survivors(setting: Setting, start: np.ndarray, y: np.ndarray) -> np.ndarray:
    if start.any() and not y.any():
        raise AnalysisError(
            f"there is no disease-free state: the uninfected all die out. {_ADVICE}"
        )
    for position in np.flatnonzero(y < 0)[:1]:
        raise AnalysisError(
            f"there is no disease-free state: `{setting.label(position)}` settles below zero, at "
            f"{y[position]:.6g}. {_ADVICE}"
        )
    return y


def _warn_if_unstable(setting: Setting, y: np.ndarray) -> None:
    if has_growing_mode(_uninfected_partials(setting, y), int((~setting.infected).sum())):
        warn_as(
            Code.UNSTABLE_WITHOUT_DISEASE,
            "the disease-free state is unstable even without the disease",
            "R0 there may not say whether the disease can invade; check `init` or `disease_free`",
        )
