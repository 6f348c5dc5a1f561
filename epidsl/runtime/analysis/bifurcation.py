"""Branches of equilibria along a parameter, and the points where their stability changes."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from epidsl.codes import Code
from epidsl.errors import AnalysisError, warn_as
from epidsl.runtime import arguments
from epidsl.runtime.analysis import search
from epidsl.runtime.analysis.continuation import Family, face_of
from epidsl.runtime.analysis.disease_free import given_back, limit
from epidsl.runtime.analysis.equilibria import find_roots
from epidsl.runtime.analysis.rest import Field
from epidsl.runtime.analysis.setting import Setting
from epidsl.runtime.display import as_html

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SEEDS = (np.arange(21) + 0.4871) / 21  # off the round values, where special things happen
_EXACT_SECONDS = 0.4
_MOST_STATES = 200

_Between = Callable[[np.ndarray, np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class Point:
    kind: str
    """One of "transcritical", "fold" and "hopf"."""
    value: float
    state: dict[str, float | np.ndarray]
    backward: bool | None = None
    """For a transcritical point: whether the new branch lies where it cannot invade."""


class Branch:
    """A curve of feasible equilibria. `branch["I"]` has a row for each of `values`."""

    def __init__(
        self, setting: Setting, values: np.ndarray, states: np.ndarray, stable: np.ndarray
    ) -> None:
        self.values, self.stable, self._states, self._setting = values, stable, states, setting
        self.disease_free = bool(setting.infected.any() and not states[:, setting.infected].any())

    def __getitem__(self, name: str) -> np.ndarray:
        field = arguments.look_up("compartment", name, self._setting.system.spec.compartments)
        return field.totals(self._states[:, field.place])

    def __repr__(self) -> str:
        kind = "disease-free " * self.disease_free
        return f"<{kind}branch from {self.values.min():.6g} to {self.values.max():.6g}>"


@dataclass(frozen=True, repr=False)
class Bifurcation:
    name: str
    branches: list[Branch]
    points: list[Point]
    _setting: Setting

    def plot(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """A compartment's total, or by default all the infected. Unstable parts are dashed."""
        from epidsl.runtime.plots import plot_branches

        spec = self._setting.system.spec
        names = (
            [name]
            if name
            else list(dict.fromkeys(p[0] for p in spec.infected)) or [next(iter(spec.compartments))]
        )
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


def bifurcation(setting: Setting, name: str, low: float, high: float) -> Bifurcation:
    name = setting.one_number(name).name
    low, high = (float(arguments.numbers("`low` and `high`", end)) for end in (low, high))
    if not low < high:
        raise ValueError("`low` must be less than `high`")
    if setting.system.spec.state_size > _MOST_STATES:
        raise AnalysisError(f"branches are followed for at most {_MOST_STATES} states")
    least, most = setting.system.spec.parameters[name].limits(setting.p) or (low, high)
    if low < least or high > most:
        raise ValueError(f"`{name}` must stay inside its bounds {least:g} and {most:g}")
    return _Diagram(setting, name, low, high).build()


class _Diagram:
    def __init__(self, setting: Setting, name: str, low: float, high: float) -> None:
        self._setting, self._name = setting, name
        values = [float(low + share * (high - low)) for share in _SEEDS]
        fields = [Field(setting.moved(name, value)) for value in values]
        first, *others = (field.totals.T @ field.totals for field in fields[::10])
        totals = (
            fields[0].totals
            if all(np.allclose(first, other, atol=1e-9) for other in others)
            else None
        )
        self._seeds, self._has_continuum = self._find_seeds(fields, values)
        sizes = np.max([abs(y) for y, _ in self._seeds] or [abs(fields[0].start)], axis=0)
        scales = np.where(sizes > 0, sizes, sizes.max() or 1.0)
        self._family = Family(
            lambda value: Field(setting.moved(name, value), totals), low, high, scales
        )
        self._curves: list[list[np.ndarray]] = []
        self._points: list[Point] = []

    def _find_seeds(
        self, fields: list[Field], values: list[float]
    ) -> tuple[list[tuple[np.ndarray, float]], bool]:
        seeds, seconds, has_continuum = [], 10 * _EXACT_SECONDS, False
        for field, value in zip(fields, values, strict=True):
            began = time.monotonic()
            isolated, members, _ = find_roots(field, seconds=seconds, effort=0.15)
            seeds += [(y, value) for y in isolated]
            has_continuum |= bool(members)
            is_quick = time.monotonic() - began < _EXACT_SECONDS or field is fields[0]
            seconds = 2 * _EXACT_SECONDS if seconds and is_quick else 0.0
        return seeds, has_continuum

    def build(self) -> Bifurcation:
        family = self._family
        if self._has_continuum:
            hint = "only the disease-free state is followed through it"
            warn_as(Code.CONTINUUM, "the model has a continuum of equilibria in this range", hint)
            self._add_disease_free_curve()
        pending = [family.point(y, value) for y, value in self._seeds]
        while pending:
            seed = pending.pop(0)
            if not any(self._passes_through(curve, seed) for curve in self._curves):
                between = functools.partial(family.between, face=face_of(seed))
                pending += self._add_curve(family.trace(seed), between)
        branches = sorted(
            map(self._branch, self._curves), key=lambda branch: not branch.disease_free
        )
        return Bifurcation(
            self._name, branches, sorted(self._points, key=lambda p: p.value), self._setting
        )

    def _add_disease_free_curve(self) -> None:
        def at(share: float) -> np.ndarray | None:
            point = np.append(np.zeros(len(self._family.scales)), share)
            with contextlib.suppress(AnalysisError, ValueError):
                setting = self._family.field(point).setting
                return self._family.point(
                    limit(setting, given_back(setting)), self._family.value(point)
                )
            return None

        curve = (
            [at(share) for share in np.linspace(0, 1, 101)] if self._setting.infected.any() else []
        )
        if found := [point for point in curve if point is not None]:
            self._add_curve(found, lambda a, b: at((a[-1] + b[-1]) / 2))

    def _passes_through(self, curve: list[np.ndarray], seed: np.ndarray) -> bool:
        family, face = self._family, face_of(seed)
        for a, b in pairwise(curve):
            reach = np.linalg.norm(b - a)
            if not (face_of(a + b) == face).all() or np.linalg.norm(seed - a) > 1.2 * reach + 1e-4:
                continue
            chord = (b - a) / (reach or 1.0)
            found = family.correct(a + chord * (chord @ (seed - a)), chord, face)
            if found is None or abs(found - seed).max() < 1e-6:
                return True
        return False

    def _add_curve(self, curve: list[np.ndarray], between: _Between) -> list[np.ndarray]:
        """Gives a point on each branch that leaves this one."""
        refined, offshoots = curve[:1], list[np.ndarray]()
        counts = [self._unstable(point) for point in curve]
        for (a, b), (before, after) in zip(pairwise(curve), pairwise(counts), strict=True):
            for left, right in self._crossings(a, b, before, after, between):
                refined += [left, right]
                offshoots += self._classify(left, right, a, b)
            refined.append(b)
        self._curves.append(refined)
        return offshoots

    def _unstable(self, point: np.ndarray) -> int:
        return int((self._family.rates(point).real > 0).sum())

    def _crossings(
        self, a: np.ndarray, b: np.ndarray, before: int, after: int, between: _Between
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Close pairs of points with different numbers of growing modes.

        Counting them, where others watch a determinant, sees a double eigenvalue cross and takes
        no saddle for a Hopf point.
        """
        if before == after:
            return
        middle = between(a, b) if np.linalg.norm(b - a) > 1e-12 else None
        if middle is None or max(np.linalg.norm(middle - end) for end in (a, b)) >= np.linalg.norm(
            b - a
        ):
            yield a, b
            return
        count = self._unstable(middle)
        yield from self._crossings(a, middle, before, count, between)
        yield from self._crossings(middle, b, count, after, between)

    def _classify(
        self, left: np.ndarray, right: np.ndarray, a: np.ndarray, b: np.ndarray
    ) -> list[np.ndarray]:
        """`a` and `b` are the steps of the curve on either side of the crossing."""
        family, face = self._family, face_of(a + b)
        point = max((left, right), key=self._unstable)
        rates = family.rates(point)
        critical = min(rates[rates.real > 0], key=lambda rate: rate.real)
        fastest = max(abs(family.rates(end)).max() for end in (a, b))
        if critical.real > 1e-6 * fastest or not 1e-8 < point[-1] < 1 - 1e-8:
            return []  # a rate has a corner here, or the range ends
        if abs(critical.imag) > 1e-6 * fastest:
            was_stable = not min(self._unstable(left), self._unstable(right))
            if was_stable or not self._is_off_face(critical, point, face):
                self._record("hopf", point)
            return []
        if (direction := self._invading(point, face)) is not None:
            # Two points on the new branch show its direction, free of the error in this one.
            near, further = (self._offshoot(point, direction, size) for size in (1e-5, 1e-4))
            is_backward = False
            if near is not None and further is not None:
                invadable = 1 if (self._unstable(b) > self._unstable(a)) == (b[-1] > a[-1]) else -1
                drift = invadable * (family.value(further) - family.value(near))
                is_backward = drift < -1e-12 * abs(family.value(point))
            self._record("transcritical", point, is_backward)
            return [] if near is None else [near]
        if family.tangent(a, face, b - a)[-1] * family.tangent(b, face, b - a)[-1] < 0:
            self._record("fold", point)
        return []

    def _is_off_face(self, rate: complex, point: np.ndarray, face: np.ndarray) -> bool:
        """Whether only states that are 0 here have this mode: a cycle would make them negative."""
        matrix = self._family.field(point).jacobian(self._family.state(point))
        absent, present = (
            abs(np.linalg.eigvals(matrix[part][:, part]) - rate).min(initial=np.inf)
            for part in (~face[:-1], face[:-1])
        )
        return bool(absent < 1e-6 * abs(rate) < present)

    def _invading(self, point: np.ndarray, face: np.ndarray) -> np.ndarray | None:
        """The critical mode, if it brings in states that are 0 on this face."""
        family, absent = self._family, ~face[:-1]
        field, y = family.field(point), family.state(point)
        matrix, own = (
            field.residual_jacobian(y),
            np.linalg.eigvals(field.jacobian(y)[absent][:, absent]),
        )
        if not absent.any() or abs(own).min() > 1e-7 * abs(np.linalg.eigvals(matrix)).max():
            return None
        shifted = matrix - 1e-7 * abs(matrix).max() * np.eye(len(matrix))
        mode = 1.0 * absent
        for _ in range(6):  # inverse iteration, from a start that treats like states alike
            mode = -np.linalg.solve(shifted, mode)
            mode /= abs(mode).max()
        mode = np.append(mode / family.scales, 0.0)
        mode[:-1][absent & (abs(mode[:-1]) < 1e-6 * abs(mode).max())] = 0.0
        return np.asarray(mode / np.copysign(np.linalg.norm(mode), mode[:-1][absent].sum()))

    def _offshoot(self, point: np.ndarray, direction: np.ndarray, size: float) -> np.ndarray | None:
        """States that the mode lacks join it if it feeds them, as two strains feed coinfection."""
        found: np.ndarray | None = point + size * direction
        face = face_of(point + direction)
        while (
            found is not None
            and (found := self._family.correct(found, direction, face)) is not None
        ):
            field, y = self._family.field(found), self._family.state(found)
            fed = np.append(field.slope(y) != 0, False) & ~face
            if not fed.any():
                break
            face |= fed
        if found is None or found[:-1].min() < 0:
            return None
        return None if self._has_continuum and search.is_in_continuum(field, y) else found

    def _record(self, kind: str, point: np.ndarray, backward: bool | None = None) -> None:
        value, y = self._family.value(point), self._family.state(point)
        state, width = self._setting.system.spec.as_state(y), self._family.high - self._family.low
        for other in self._points:
            is_near = all(
                np.allclose(other.state[n], state[n], rtol=1e-4, atol=1e-5 * abs(y).max())
                for n in state
            )
            if other.kind == kind and abs(other.value - value) < 1e-6 * width and is_near:
                return
        self._points.append(Point(kind, value, state, backward))

    def _branch(self, curve: list[np.ndarray]) -> Branch:
        family = self._family
        stable = [family.rates(point).real.max(initial=-1.0) <= 0 for point in curve]
        values, states = [*map(family.value, curve)], [*map(family.state, curve)]
        return Branch(self._setting, np.array(values), np.array(states), np.array(stable))
