"""Finite volumes: what crosses the faces of a cell."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

from epidsl.semantics.expr import Apply, Expr, Position, Subscript, substitute
from epidsl.semantics.model import Axis, Model, Movement, Varies


def fluxes(
    model: Model, movement: Movement, axis: Axis, cells: Mapping[int, Subscript], *, at_edge: bool
) -> tuple[Expr, Expr]:
    """The fluxes through a cell's lower and upper faces; for diffusion, times the cell's width.

    `cells` has the neighbours by their offsets. Past an edge that is not periodic they repeat the
    last cell, which is all that an open edge needs.
    """
    number = model.space.index(axis)
    along, coefficient = model.cell[number], movement.coefficients[number]
    u, c = (
        {offset: substitute(expr, {along: cell}) for offset, cell in cells.items()}
        for expr in (movement.target, coefficient)
    )
    found = []
    for low, end, outward in ((-1, 0, -1), (0, axis.cells - 1, 1)):
        if movement.is_diffusion:
            # The harmonic mean is right across a jump, and lets a coefficient of 0 be a wall. But
            # one that vanishes with the density would then never let a front leave its cells.
            is_passive = model.variation(coefficient) < Varies.WITH_STATE
            mean = (_harmonic if is_passive else _mean)(c[low], c[low + 1])
            flux = _times(mean, _minus(u[low], u[low + 1]))
        else:
            flux = _carried(_mean(c[low], c[low + 1]), *(u[low + k] for k in range(-1, 3)))
        if at_edge and (own := _at_edge(movement, axis, c[0], u[0], outward)) is not None:
            flux = Apply("if", (Apply("==", (Position(along), Fraction(end))), own, flux))
        found.append(flux)
    return found[0], found[1]


def _at_edge(movement: Movement, axis: Axis, c: Expr, u: Expr, outward: int) -> Expr | None:
    if axis.edge == "closed" and not movement.is_diffusion:
        return Fraction(0)
    if axis.edge != "absorbing":
        return None
    if movement.is_diffusion:  # the density is 0 half a cell away
        return _times(Fraction(2 * outward), c, u)
    return _times(Apply("max" if outward > 0 else "min", (c, Fraction(0))), u)


def _carried(velocity: Expr, *u: Expr) -> Expr:
    """By the density at the face between the middle two cells, as seen from upwind."""

    def at_face(behind: Expr, here: Expr, ahead: Expr) -> Expr:
        return Apply("+", (here, Apply("limited", (_minus(here, behind), _minus(ahead, here)))))

    is_forward = Apply(">", (velocity, Fraction(0)))
    return _times(velocity, Apply("if", (is_forward, at_face(*u[:3]), at_face(*u[:0:-1]))))


def _mean(left: Expr, right: Expr) -> Expr:
    return left if left == right else _times(Fraction(1, 2), Apply("+", (left, right)))


def _harmonic(left: Expr, right: Expr) -> Expr:
    total = Apply("+", (left, right))
    return left if left == right else _times(Fraction(2), left, right, Apply("inv", (total,)))


def _minus(left: Expr, right: Expr) -> Expr:
    return Apply("+", (left, Apply("neg", (right,))))


def _times(*factors: Expr) -> Expr:
    return Apply("*", factors)
