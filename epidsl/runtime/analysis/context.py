"""What every analysis starts from: a model, its parameters, a time, and who is infected."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from epidsl.codes import Code
from epidsl.errors import AnalysisError, warn_as
from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Names, Values
from epidsl.runtime.core.frozen import FrozenSystem
from epidsl.runtime.core.jacobian import dense_jacobian
from epidsl.runtime.core.spec import Field, Spec
from epidsl.runtime.core.system import System
from epidsl.runtime.core.variant import Pattern, Variant
from epidsl.runtime.jit.kernel import Entries, Kernel
from epidsl.runtime.primitives import table

if TYPE_CHECKING:
    from scipy import sparse

_ROUND_OFF = 1e-15  # a gross flow under this share of the possible rates shows no flow
_HIDDEN = 1e-2  # the share that then stands in; at a tolerance of 1e-13 it allows for round-off

ParameterValue: TypeAlias = "float | np.ndarray | sparse.coo_array"


@dataclass(frozen=True)
class AnalysisContext(FrozenSystem):
    """A frozen system that can be made again with another value of a parameter."""

    given: Values = field(default_factory=dict)
    """The parameters that the caller set."""

    def entries(self, kernel: Kernel | None, y: np.ndarray) -> Entries:
        return self.system.entries(kernel, self.t, y, self.p)

    def dense_jacobian(self, y: np.ndarray) -> np.ndarray:
        """The Jacobian of dy/dt at `y`, in which an entry with no finite value counts as 0."""
        return dense_jacobian(self.system, self.system.jacobian_entries(self.t, y, self.p))

    def imbalance(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """dy/dt, and for each state the gross flow: the size of the terms that add up to it.

        Flows that cancel inside one term, as in `(mu*(S + I) - mu*S)`, leave no derivative to show
        them. Where none shows, a share of all the rates that could act on the state stands in.
        """
        system, states = self.system, len(y)
        rows, columns, partials, _ = system.jacobian_entries(self.t, y, self.p)
        values = abs(np.concatenate([y, system.let_values(self.t, y, self.p)]))
        typical = np.append(self.sizes, values[states:])
        with np.errstate(invalid="ignore", over="ignore"):
            actual, possible = (
                np.bincount(rows, np.nan_to_num(abs(partials) * v[columns], posinf=0.0), len(v))
                for v in (values, typical)
            )
        gross, hidden = actual[:states], possible[:states] * np.minimum(abs(y) / self.sizes, 1.0)
        is_hidden = (gross <= _ROUND_OFF * hidden) & ~self.tallies
        return system.dydt(self.t, y, self.p), np.where(is_hidden, _HIDDEN * hidden, gross)

    def label(self, position: int) -> str:
        return self.system.spec.state_labels[position]

    def moved(self, name: str, value: ParameterValue) -> AnalysisContext:
        """With one parameter changed. Those that depend on it follow."""
        given = {key: old for key, old in self.given.items() if not key.startswith(f"{name}[")}
        given[name] = value
        return replace(self, p=self.system.parameters.vector(given), given=given)

    def one_number(self, name: str) -> Field:
        """One level of a parameter, or a parameter that has the same value at all of them."""
        spec = self.system.spec
        found = self.system.parameters.field_of(name)
        found = arguments.look_up("parameter", found.name, spec.parameters)  # and no input
        if "[" in name and found.table is None:
            start = found.place_of(name, spec.start_date).start
            return Field(arguments.spelling(name), {"start": start, "bounds": found.bounds}, {})
        if found.table is not None or np.ptp(found.stored(self.p)) > 0:
            raise ValueError(
                f"`{name}` differs between levels; vary one of them, or give it a common factor"
            )
        return found

    def value_of(self, parameter: Field) -> ParameterValue:
        """A parameter's value, as `moved` takes it. A sparse one stays sparse."""
        if parameter.table is None:
            return parameter.read(self.p)
        from scipy import sparse

        rows = table(self.p, parameter.table)
        return sparse.coo_array(
            (rows[:, 1], tuple(rows[:, 2:].T.astype(np.int64))), parameter.shape
        )


def make_context(
    system: System,
    params: Values | None,
    infected: Names | None = None,
    *,
    frozen: bool = True,
    for_r0: bool = True,
) -> AnalysisContext:
    """Checks a caller's arguments. The time is the model's first.

    `frozen` says that the analysis ignores time, which draws a warning if the rates depend on it.
    `for_r0` says that it needs to know who is infected.
    """
    if infected is not None:
        system = variant(system, infected_patterns(system.spec, infected))
    spec, p = system.spec, system.parameters.vector(params)
    if for_r0:
        require_infected(spec)
    t = float(Fraction(spec.time[0])) if spec.time else 0.0
    if spec.uses_time and frozen:
        warn_as(
            Code.FROZEN_IN_TIME,
            f"the model depends on time, and is analysed frozen at {spec.moment(t)}",
            "for a seasonal model, `r0(period=...)` gives the threshold over a whole period",
        )
    if spec.uses_coordinates:
        warn_frozen_in_space(spec, p, "the rates vary in space, and are")
    system.parameters.warn_of_unread(params, p)
    given = system.parameters.with_context(params)
    return AnalysisContext(system, p, t, spec.infected_mask(), given)


def warn_frozen_in_space(spec: Spec, p: np.ndarray, what: str) -> None:
    place = ", ".join(f"{name} = {p[start]:.6g}" for name, start in spec.coordinates.items())
    warn_as(
        Code.FROZEN_IN_SPACE,
        f"{what} analysed frozen at {place}",
        "that is the first cell with the fewest infected; the answer may not hold elsewhere",
    )


def require_infected(spec: Spec) -> None:
    if not spec.infected:
        raise AnalysisError(
            "the model does not say who is infected; add a line such as `infected E, I`"
        )


def variant(
    system: System, infected: tuple[Pattern, ...] | None, holds_totals: bool = False
) -> System:
    """The model with F and V for other infected states, or with totals held as Rt needs."""
    if infected is not None and set(infected) == set(system.spec.infected):
        return system
    return system.variant(Variant(infected, holds_totals))


def infected_patterns(spec: Spec, infected: Names) -> tuple[Pattern, ...]:
    """A caller's names of compartments or levels, checked and in a fixed order."""
    patterns = {_pattern(spec, name) for name in arguments.name_list("infected", infected)}
    return tuple(sorted(patterns, key=repr))


def _pattern(spec: Spec, name: str) -> Pattern:
    """A whole compartment, or one level of it."""
    stem, bracket, _ = name.partition("[")
    compartment = arguments.look_up("compartment", stem, spec.compartments)
    stages = [f"#{len(compartment.axes)}"] * (compartment.stages > 1)
    if not bracket:
        return (compartment.name, *(f"#{axis}" for axis in range(len(compartment.axes))), *stages)
    return (
        compartment.name,
        *map(int, np.unravel_index(compartment.find(name), compartment.shape)),
        *stages,
    )
