"""What `bifurcation()` returns: branches of equilibria, and their bifurcation points.

`bifurcation_diagram` finds them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epidsl.errors import AnalysisError
from epidsl.runtime.analysis.bifurcation_diagram import Diagram
from epidsl.runtime.analysis.context import AnalysisContext
from epidsl.runtime.core import arguments
from epidsl.runtime.display.tables import as_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_STATES = 200  # each point of a branch takes dense Newton steps and eigenvalues


@dataclass(frozen=True)
class Point:
    """A bifurcation point.

    Attributes:
        kind: "transcritical", "fold" (saddle-node) or "hopf".
        value: The parameter's value there.
        state: The equilibrium there, with the value of each compartment.
        backward: For a transcritical point, whether the new branch lies on the side where the
            invader cannot yet invade: a backward bifurcation. None for the other kinds.
    """

    kind: str
    value: float
    state: dict[str, float | np.ndarray]
    backward: bool | None = None


class Branch:
    """A curve of feasible equilibria. `branch["I"]` has a row for each of `values`.

    Attributes:
        values: The parameter at each point, in order along the curve. It turns back at a fold.
        stable: For each point, whether the equilibrium is stable.
        disease_free: Whether nobody is infected anywhere on the branch.
    """

    def __init__(
        self, context: AnalysisContext, values: np.ndarray, states: np.ndarray, stable: np.ndarray
    ) -> None:
        self.values, self.stable, self._states, self._context = values, stable, states, context
        self.disease_free = bool(context.infected.any() and not states[:, context.infected].any())

    def __getitem__(self, name: str) -> np.ndarray:
        """A compartment at each of `values`. An unknown name is a `ValueError`."""
        field = arguments.look_up("compartment", name, self._context.system.spec.compartments)
        return field.totals(self._states[:, field.place])

    def __repr__(self) -> str:
        kind = "disease-free " * self.disease_free
        return f"<{kind}branch from {self.values.min():.6g} to {self.values.max():.6g}>"


@dataclass(frozen=True, repr=False)
class Bifurcation:
    """A bifurcation diagram along one parameter.

    Attributes:
        name: The parameter.
        branches: Each `Branch` of equilibria, with the disease-free ones first.
        points: Each transcritical, fold or Hopf `Point`, by rising value of the parameter.
    """

    name: str
    branches: list[Branch]
    points: list[Point]
    _context: AnalysisContext

    def plot(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draws the bifurcation diagram. Unstable parts of a branch are dashed.

        Args:
            name: The compartment whose total is drawn. By default, the total of all the infected.
            ax: The matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.

        Raises:
            ValueError: If `name` is not a compartment.

        Example:
            >>> diagram = epidsl.load("ross.epi").bifurcation("a", 0.01, 0.3)
            >>> axes = diagram.plot("i")
            >>> axes.get_xlabel(), axes.get_ylabel()
            ('a', 'i')
        """
        from epidsl.runtime.display.plots import plot_branches

        spec = self._context.system.spec
        infected = list(dict.fromkeys(str(pattern[0]) for pattern in spec.infected))
        names = [name] if name else infected or [next(iter(spec.compartments))]
        curves = [
            (b.values, sum(b[n].reshape(len(b.values), -1).sum(axis=1) for n in names), b.stable)
            for b in self.branches
        ]
        marks = [
            (p.kind, p.value, sum(float(np.sum(p.state[arguments.spelling(n)])) for n in names))
            for p in self.points
        ]
        return plot_branches(curves, marks, (self.name, " + ".join(names)), ax)

    def __repr__(self) -> str:
        lines = [f"  {kind} at {self.name} = {value}" for kind, value in self._rows()]
        return "\n".join([self._heading(), *lines])

    def _repr_html_(self) -> str:
        return as_html([("", self.name), *self._rows()], self._heading())

    def _heading(self) -> str:
        return f"{len(self.branches)} branches along {self.name}"

    def _rows(self) -> list[tuple[str, str]]:
        directions = {True: "backward ", False: "forward ", None: ""}
        return [(directions[p.backward] + p.kind, f"{p.value:.7g}") for p in self.points]


def bifurcation(context: AnalysisContext, name: str, low: float, high: float) -> Bifurcation:
    """Checks a caller's arguments, and gives the diagram in terms of compartments."""
    varied = context.one_number(name)
    name = varied.name
    low, high = (float(arguments.numbers("`low` and `high`", end)) for end in (low, high))
    if not low < high:
        raise ValueError("`low` must be less than `high`")
    if context.system.spec.state_size > _MAX_STATES:
        raise AnalysisError(f"branches are followed for at most {_MAX_STATES} states")
    lower, upper = varied.limits(context.p) or (low, high)
    if low < lower or high > upper:
        raise ValueError(f"`{name}` must stay inside its bounds {lower:g} and {upper:g}")
    diagram = Diagram(context, name, low, high)

    def shown(point: np.ndarray) -> np.ndarray:
        return diagram.continuation.field(point).reported_state(point[:-1])

    branches = [
        Branch(
            context,
            np.array([sample.point[-1] for sample in curve.samples]),
            np.array([shown(sample.point) for sample in curve.samples]),
            curve.stable,
        )
        for curve in diagram.curves
    ]
    points = [
        Point(kind, float(point[-1]), context.system.spec.as_state(shown(point)), backward)
        for kind, point, backward in diagram.points
    ]
    branches.sort(key=lambda branch: not branch.disease_free)
    return Bifurcation(name, branches, sorted(points, key=lambda point: point.value), context)
