"""Travelling waves in symbols, along the first axis: their equations, and their linear tail."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from epidsl.semantics.expr import Apply, Expr, Ref, variables_in
from epidsl.semantics.model import Model
from epidsl.symbolic.closed import forms, integrals, steady
from epidsl.symbolic.closed.bound import NoClosedForm
from epidsl.symbolic.closed.generation import Generation
from epidsl.symbolic.closed.scalars import Positions, Scalars


def speed_and_decay(model: Model) -> tuple[Any, Any]:
    """`c` and `λ`, with a suffix where the model has that name."""

    def unused(name: str) -> str:
        is_taken = name in model.quantities or name in model.compartments
        return unused(f"{name}_wave") if is_taken else name

    return sympy.Symbol(unused("c"), real=True), sympy.Symbol(unused("λ"))


def slope_symbols(scalars: Scalars) -> dict[Any, Any]:
    """The second unknown of each state that diffuses."""
    diffusing = [
        scalars.states[scalars.cell_of(movement.target, positions)]
        for movement in scalars.model.movements
        if movement.is_diffusion
        for positions in scalars.instances(variables_in(movement.target))
    ]
    return {state: sympy.Symbol(f"{state.name}'", real=True) for state in diffusing}


def coefficients(scalars: Scalars) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """Each state's diffusion and velocity."""
    diffusion, velocity = (dict.fromkeys(scalars.states.values(), sympy.S.Zero) for _ in range(2))
    for movement in scalars.model.movements:
        for positions in scalars.instances(variables_in(movement.target)):
            state = scalars.states[scalars.cell_of(movement.target, positions)]
            value = steady.frozen(scalars, scalars.value(movement.coefficients[0], positions))
            (diffusion if movement.is_diffusion else velocity)[state] += value
    return diffusion, velocity


def wave_system(scalars: Scalars, speed: Any) -> dict[Any, Any]:
    """In z = x + ct, each state obeys c u' = (D u')' - (v u)' + f."""
    diffusion, velocity = coefficients(scalars)
    slopes = {u: slope for u, slope in slope_symbols(scalars).items() if diffusion[u] != 0}
    others = {u: sympy.Dummy(real=True) for u in diffusion if u not in slopes}
    every = slopes | others

    def along(expr: Any) -> Any:
        return sympy.Add(*(expr.diff(u) * every[u] for u in expr.free_symbols & every.keys()))

    curvature = {  # D u''
        u: (speed + velocity[u] - along(diffusion[u])) * every[u]
        + u * along(velocity[u])
        - steady.frozen(scalars, rate)
        for u, rate in scalars.equations.items()
    }
    solved = _solved([curvature[u] for u in others], list(others.values()))
    system = {}
    for u in diffusion:
        system[u] = every[u].xreplace(solved)
        if u in slopes:
            system[slopes[u]] = curvature[u].xreplace(solved) / diffusion[u]
    return system


def _solved(equations: list[Any], unknowns: list[Any]) -> dict[Any, Any]:
    """A velocity that depends on the state ties these linear equations together."""
    if not unknowns:
        return {}
    matrix = sympy.Matrix(equations).jacobian(unknowns)
    rest = -sympy.Matrix(equations).xreplace(dict.fromkeys(unknowns, sympy.S.Zero))
    if matrix.is_diagonal():
        return {unknown: rest[k] / matrix[k, k] for k, unknown in enumerate(unknowns)}
    return dict(zip(unknowns, matrix.LUsolve(rest), strict=True))


def _gain(kernel: str) -> Any:
    """Stands for a kernel's moment over its integral."""
    return sympy.Symbol(f" gain of {kernel}", positive=True)


class _InTail(Scalars):
    """In an exponential tail, a kernel sees a fixed multiple of the infected that are here."""

    def value(self, expr: Expr, positions: Positions) -> Any:
        found = super().value(expr, positions)
        match expr:
            case Apply("conv", (Ref(kernel), *_)):
                return found.xreplace({u: _gain(kernel) * u for u in self.infected})
        return found


@dataclass
class Tail:
    """M(λ), for a front that moves towards +x into the disease-free state."""

    generation: Generation

    @property
    def scalars(self) -> Scalars:
        return self.generation.scalars

    @cached_property
    def movement(self) -> list[tuple[Any, Any]]:
        """Each infected state's diffusion and velocity."""
        state, (diffusion, velocity) = self.generation.state, coefficients(self.scalars)
        return [
            (diffusion[u].xreplace(state), velocity[u].xreplace(state))
            for u in self.scalars.infected
        ]

    @cached_property
    def reaction(self) -> Any:
        """M(λ) without diffusion and advection, in `integrals.DECAY`."""
        scalars, model, found = self.scalars, self.scalars.model, self.generation
        if model.kernels:
            found = Generation(scalars.alike(_InTail), found.state)
        matrix = found.F - found.V
        for kernel in (k for k in model.kernels if matrix.has(_gain(k.name))):
            height = scalars.value(kernel.formula, {})
            moment = integrals.moment(kernel.name, height, len(model.space))
            matrix = matrix.xreplace(
                {_gain(kernel.name): moment / scalars.element((kernel.name, ()))}
            )
        return matrix

    def shifted(self, speed: Any) -> Any:
        """M(λ) - cλI."""
        decay = integrals.DECAY
        return self.reaction + sympy.diag(
            *(D * decay**2 + (v - speed) * decay for D, v in self.movement)
        )

    def polynomial(self, speed: Any, decay: Any, trial: float, expected: np.ndarray) -> Any:
        """It must have the `expected` coefficients at the defaults and the speed `trial`."""

        def number(expr: Any) -> complex:
            return self.scalars.number(expr.xreplace({speed: sympy.Float(trial)}))

        masks = forms.Masks()
        whole = sympy.Mul(*(determinant(b, masks) for b in forms.blocks(self.shifted(speed))))
        terms = [masks.show(term) for term in sympy.Poly(whole, integrals.DECAY).all_coeffs()]
        found = np.trim_zeros(np.array([number(term) for term in terms]), "f")
        sizes = np.poly(-abs(np.roots(expected)))  # of the terms that each coefficient sums
        if (
            len(found) != len(expected)
            or not (abs(found / found[0] - expected) <= 1e-6 * sizes + 1e-12 * sizes.max()).all()
        ):
            raise NoClosedForm("at these defaults it is not what it is for most parameters")
        return sympy.Add(
            *(forms.tidy(term / terms[0], number) * decay**k for k, term in enumerate(terms[::-1]))
        )


def determinant(matrix: Any, masks: forms.Masks) -> Any:
    """With roots and functions left hidden."""
    exact = masks.matrix(matrix)
    return exact.domain.to_sympy(exact.det())
