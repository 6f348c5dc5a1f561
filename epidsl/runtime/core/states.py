"""States that callers give, as a mapping from compartments to values."""

from __future__ import annotations

import numpy as np

from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.frozen import FrozenSystem
from epidsl.runtime.core.jacobian import DENSE_UP_TO
from epidsl.runtime.core.mappings import State
from epidsl.runtime.core.spec import Field
from epidsl.runtime.core.system import System


def start_of_run(
    system: System, params: Values | None, initial: Values | None
) -> tuple[np.ndarray, np.ndarray]:
    """A run's parameters and initial state. Callers must not change them."""
    if params is None and initial is None:
        return system.default_start
    p = system.parameters.vector(params)
    system.parameters.warn_of_unread(params, p)
    y = system.unchecked_initial(p)
    if initial is not None:
        assign_state(system, y, p, "initial", initial)
    return p, system.checked_initial(y)


def assign_state(
    system: System, y: np.ndarray, p: np.ndarray, argument: str, state: Values
) -> None:
    """A tally that is infinite, as at an equilibrium, keeps the value that `y` has.

    One level wins over the whole compartment.
    """
    for name, value in sorted(
        arguments.items(argument, state), key=lambda item: "[" in str(item[0])
    ):
        field = arguments.look_up("compartment", arguments.stem_of(name), system.spec.compartments)
        if "[" in name:
            level = y[field.place_of(name)].reshape(-1, field.stages)
            level[:] = 0.0
            level[:, 0] = arguments.one_number(name, value)
            continue
        if arguments.has_infinity(value):
            own = system.analysed.parameters.vector(None) if system.spec.space else p
            if _may_keep_growing(system.analysed, own, field.name):
                value = arguments.infinity_replaced(field, value, field.read(y))
        arguments.assign(y, field, value)
        if isinstance(state, State) and field.name in state.stages:
            _spread_over_stages(field, y, state.stages[field.name])


def _spread_over_stages(field: Field, y: np.ndarray, stages: np.ndarray) -> None:
    """Move a compartment from its first stage into the proportions of `stages`, in every cell."""
    if stages.shape == (field.without_space.size, field.stages):
        own, sums = y[field.place].reshape(len(stages), -1, field.stages), stages.sum(axis=1)
        known = np.isfinite(sums) & (sums != 0)
        own[known] = own[known][..., :1] * (stages[known] / sums[known, None])[:, None]


def _may_keep_growing(system: System, p: np.ndarray, name: str) -> bool:
    """Whether a compartment holds a tally that no conserved total ties to the rest."""
    from epidsl.runtime.core.conservation import conserved_totals  # scipy is slow to import

    frozen = FrozenSystem(system, p, 0.0, system.spec.infected_mask())
    own = np.zeros(system.spec.state_size, bool)
    own[system.spec.compartments[name].place] = True
    if not (own := own & frozen.tallies).any() or len(own) > DENSE_UP_TO:
        return bool(own.any())
    among = own | ~frozen.tallies
    totals = conserved_totals(frozen, among)
    return bool(np.linalg.matrix_rank(totals[:, own[among]]) < own.sum() if len(totals) else True)
