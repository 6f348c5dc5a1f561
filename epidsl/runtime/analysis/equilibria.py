"""Equilibria: all of them by exact algebra, or else those that Newton's method finds.

The algebra is the compiler's. It applies to small models whose rates are ratios of polynomials,
and its roots are checked against the compiled rates.
"""

from __future__ import annotations

import numpy as np

from epidsl.codes import Code
from epidsl.errors import listing, warn_as
from epidsl.runtime.analysis import newton
from epidsl.runtime.analysis.context import AnalysisContext
from epidsl.runtime.analysis.vector_field import Equilibrium, VectorField
from epidsl.runtime.core.arguments import stem_of
from epidsl.runtime.core.recompile import ExactRoots, exact_roots
from epidsl.runtime.display.tables import as_html
from epidsl.runtime.primitives import interpolated, stepped, table

EXACT_UP_TO, EXACT_SECONDS = 12, 5.0  # the states and processor time that the algebra may take
_HINTS = (0.3, 0.01, 1e-5, 0)  # of the states' sizes: where a member of a continuum is sought
_ON_THE_EDGE = 1e-9  # of a state's size: where two continua meet, Newton's method stalls
_MAX_LEVELS_SHOWN = 5  # a compartment with more is printed as its total
_AGREEMENT = 1e-6  # the largest net flow at an exact root, as a share of the gross flow


class Equilibria(list[Equilibrium]):
    """A list of `Equilibrium`, with the disease-free ones first and then by total infected.

    Attributes:
        complete: Whether these are surely all. Only exact algebra can tell, and a continuum of
            equilibria makes it False.
    """

    complete = False

    def __repr__(self) -> str:
        lines = [self._heading()]
        for found in self:
            values = (f"{name} = {_shown(value)}" for name, value in found.state.items())
            lines.append(f"  {_kind(found)}: {listing(values, 12)}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = [[_kind(found), *map(_shown, found.state.values())] for found in self]
        return as_html([["", *(self[0].state if self else ())], *rows], self._heading())

    def _heading(self) -> str:
        doubt = "all that there are" if self.complete else "there may be more"
        return f"{len(self)} equilibri{'um' if len(self) == 1 else 'a'} ({doubt})"


def _kind(found: Equilibrium) -> str:
    stability = {True: "stable", False: "unstable", None: "neutral or undecided"}[found.stable]
    return "disease-free, " * found.disease_free + stability


def _shown(value: float | np.ndarray) -> str:
    if isinstance(value, float) or not value.any():
        return f"{np.sum(value):.6g}"
    return (
        f"[{', '.join(f'{x:.6g}' for x in value.flat)}]"
        if value.size <= _MAX_LEVELS_SHOWN
        else f"{value.sum():.6g} in all"
    )


def equilibria(context: AnalysisContext, feasible: bool) -> Equilibria:
    field = VectorField(context)
    isolated, members, complete = find_roots(field, feasible=feasible)
    if members:
        warn_as(
            Code.CONTINUUM,
            "the model has a continuum of equilibria at these values, of which one is given",
            "where a run ends then depends on where it starts",
        )
    points = sorted([*isolated, *members], key=lambda x: _order(field, x))
    found = Equilibria(field.describe(x) for x in points)
    found.complete = complete
    return found


def _order(field: VectorField, x: np.ndarray) -> tuple[float, ...]:
    infected = x[field.infected]
    return bool(infected.any()), float(f"{infected.sum():.10g}"), x.sum(), *-x


def find_roots(
    field: VectorField,
    *,
    feasible: bool = True,
    seconds: float = EXACT_SECONDS,
    effort: float = 1.0,
) -> tuple[list[np.ndarray], list[np.ndarray], bool]:
    """The isolated equilibria, a member of each continuum, and whether those are surely all.

    `seconds` limits the exact algebra, and `effort` scales the number of starts of Newton's method.
    """
    known, exact = newton.known_states(field), None
    if field.size <= EXACT_UP_TO and seconds:
        hints = [*known, *(share * field.sizes for share in _HINTS)]
        origin, given = field.context.system.origin, _given(field.context)
        exact = exact_roots(origin, given, field.acting, hints, seconds)
    if exact and _agrees(field, exact):
        isolated, members, complete = exact.isolated, exact.members, not exact.has_continuum
        isolated = list({x.tobytes(): x for x in isolated}.values())
    else:
        isolated, members, complete = [], [], False
        for x in newton.multistart(field, known, effort, feasible):
            edge = np.where(abs(x) < _ON_THE_EDGE * field.sizes, 0.0, x)
            if any(_is_joined(field, each, member) for member in members for each in (x, edge)):
                continue
            (members if newton.is_in_continuum(field, x) else isolated).append(x)
    isolated, members = (
        [x for x in xs if not feasible or _is_feasible(field, x)] for xs in (isolated, members)
    )
    return isolated, members, complete


def _is_feasible(field: VectorField, x: np.ndarray) -> bool:
    """No state is negative, nor any tally once the conservation laws give it its value."""
    return bool(x.min() >= 0 and np.nan_to_num(field.reported_state(x), neginf=0.0).min() >= 0)


def _agrees(field: VectorField, exact: ExactRoots) -> bool:
    """Whether the compiled model has the algebra's conservation laws, and its roots."""

    def is_steady(x: np.ndarray) -> bool:
        scales = field.scales(x)
        gross = abs(field.jacobian(x)) @ scales + field.fastest_rate * scales
        return not (abs(field.dydt(x)) > _AGREEMENT * gross).any()

    return exact.totals == len(field.totals) and all(map(is_steady, exact.isolated + exact.members))


def _is_joined(field: VectorField, x: np.ndarray, member: np.ndarray) -> bool:
    """Whether `x` lies in the same continuum as `member`."""
    is_on_its_face = ((x == 0) == (member == 0)).all() and newton.is_in_continuum(field, x)
    return bool(is_on_its_face or field.is_equilibrium((x + member) / 2))


def _given(context: AnalysisContext) -> dict[str, list[float]]:
    """What the caller set. The algebra works out the rest exactly from the model's text."""
    spec, values = context.system.spec, {}
    for name in map(stem_of, context.given):
        if name in spec.inputs:
            series = spec.inputs[name]
            at, rows = (
                interpolated if series.is_linear else stepped,
                table(context.p, series.table or 0),
            )
            values[name] = [float(at(rows, level, context.t)) for level in range(series.size)]
        else:
            values[name] = np.ravel(spec.parameters[name].read(context.p)).tolist()
    supplied = spec.coordinates | spec.dispersals
    return values | {name: [float(context.p[start])] for name, start in supplied.items()}
