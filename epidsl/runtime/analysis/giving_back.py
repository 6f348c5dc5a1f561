"""The initial state without its infected, from which the disease-free state is reached."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from epidsl.runtime.analysis.setting import Setting, warn_frozen_in_space
from epidsl.runtime.analysis.sizes import routes_of_infection
from epidsl.runtime.analysis.totals import conserved_totals
from epidsl.runtime.jacobian import to_sparse
from epidsl.runtime.space.uniform import UniformParameters

_CHECKED_UP_TO = 200  # states
_KEPT = 1e-11  # of a conserved total


def given_back(setting: Setting) -> np.ndarray:
    """The initial state, with the infected returned to the compartments that they came from."""
    parameters = setting.system.parameters
    if isinstance(parameters, UniformParameters) and (
        host := parameters.uneven_host(setting.given)
    ):
        warn_frozen_in_space(
            setting.system.spec, setting.p, f"`{host}` starts uneven in space, and is"
        )
    y = setting.system.initial(setting.p)
    if not y[setting.infected].any():
        return y
    result = _along_routes(setting, y)
    return _keeping_totals(setting, y, result) if len(y) <= _CHECKED_UP_TO else result


def _along_routes(setting: Setting, y: np.ndarray) -> np.ndarray:
    infected = setting.infected
    routes = routes_of_infection(setting.system, setting.t, y, setting.p, infected)
    routes = routes.select(np.unique(routes.rows * len(y) + routes.columns, return_index=True)[1])
    ratios = to_sparse(routes, (len(y), len(y)))

    held = np.flatnonzero(infected & (y != 0))
    result = np.where(infected, 0.0, y)
    # For each held state: how many of each state reached so far one of it stands for.
    seen = frontier = sparse.eye_array(len(y), format="csr")[held]
    while frontier.nnz:
        paths = frontier.sign() @ ratios.sign()
        frontier = sparse.csr_array((frontier @ ratios).multiply(paths.power(-1)))
        sources = frontier[:, ~infected]
        result[~infected] += y[held] @ _shares(sources, np.maximum(y[~infected], 0.0))
        # Only those that have met no uninfected source are followed further back.
        frontier = sparse.diags_array(1.0 * (sources.sum(axis=1) == 0)) @ frontier
        frontier = frontier - frontier.multiply(seen)
        frontier.eliminate_zeros()
        seen = seen + frontier.sign()
    return result


def _shares(ratios: Any, sizes: np.ndarray) -> Any:
    """Each row shared out by size, or equally where all its sources are empty, in their units."""
    weights = ratios.power(-1) @ sparse.diags_array(sizes)
    weights = sparse.csr_array(
        weights + sparse.diags_array(1.0 * (weights.sum(axis=1) == 0)) @ ratios.sign()
    )
    weights.eliminate_zeros()
    weights.data /= np.repeat(weights.sum(axis=1), np.diff(weights.indptr))
    return weights.multiply(ratios)


def _keeping_totals(setting: Setting, start: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Conserved totals show if a route was missed. The uninfected then make up the difference."""
    acting = ~setting.tallies
    totals = conserved_totals(setting, acting)
    missing = totals @ (start - y)[acting]
    if (abs(missing) <= _KEPT * (abs(totals) @ abs(start[acting]))).all():
        return y
    for room in (y, np.where(setting.infected, 0.0, setting.sizes)):
        parts = totals * room[acting]
        scale = np.maximum(abs(parts).max(axis=1), abs(missing))
        scale[scale == 0] = 1.0
        shares = np.linalg.lstsq(parts / scale[:, None], missing / scale)[0]
        mended = y.copy()
        mended[acting] += shares * room[acting]
        if mended.min() >= 0 and (abs(parts @ shares - missing) <= _KEPT * scale).all():
            return mended
    return y
