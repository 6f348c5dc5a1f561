"""Marks the flows that go one way, and finds what could make their rates negative."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from epidsl.functions import FUNCTIONS
from epidsl.semantics.expr import Apply, Expr, Ref, factors_of
from epidsl.semantics.model import Flow, Model
from epidsl.semantics.zero_bounds import Emptied


def mark_one_way_flows(model: Model) -> None:
    """A flow goes one way if it stops when its source is empty, as `k * (A - B)` does not."""
    doubts = _Doubts(model)
    for number, flow in enumerate(model.flows):
        if not flow.is_term and _stops_with_source(model, flow):
            parts = doubts.of(flow.rate)
            model.flows[number] = replace(
                flow,
                is_one_way=True,
                sign_follows=("state" if model.reads_state(*parts) else "parameters")
                if parts
                else None,
            )
            model.behind_signs |= {q.name for q in model.needed_by(parts) if q.kind == "param"}


def _stops_with_source(model: Model, flow: Flow) -> bool:
    losing = [ref for ref, weight in flow.changes.items() if weight < 0]
    return bool(losing) and all(Emptied(model, ref.__eq__).vanishes(flow.rate) for ref in losing)


class _Doubts:
    """The parts of an expression that could be negative while no state, parameter or input is."""

    def __init__(self, model: Model) -> None:
        self._model, self._known = model, dict[str, list[Expr]]()

    def of(self, expr: Expr) -> list[Expr]:
        if isinstance(expr, Ref):
            return self._of_name(expr.name)
        if not isinstance(expr, Apply) or not expr.arguments:
            return [expr] if isinstance(expr, Fraction) and expr < 0 else []
        operator, arguments = expr.operator, expr.arguments
        if operator in FUNCTIONS and FUNCTIONS[operator].is_non_negative:
            return []
        if operator == "^" and isinstance(power := arguments[1], Fraction) and power % 2 == 0:
            return []
        if operator not in ("*", "+", "inv", "if", "^", "min", "max", "conv"):
            return [expr]
        signed = (
            arguments[1:] if operator == "if" else arguments[:1] if operator == "^" else arguments
        )
        each = [self.of(argument) for argument in signed]
        if not any(each) or (operator == "max" and not all(each)):
            return []
        inner = list(dict.fromkeys(part for parts in each for part in parts))
        if operator == "if":
            return [arguments[0], *inner]
        # What is subtracted must be weighed against the rest. Else the parts' own signs will do.
        is_weighed = any(map(_is_subtracted, arguments)) or not self._model.reads_state(expr)
        return [expr] if operator == "+" and is_weighed else inner

    def _of_name(self, name: str) -> list[Expr]:
        quantity = self._model.quantities.get(name)
        if quantity is None or not quantity.is_formula or name in self._model.piecewise:
            return []
        if name not in self._known:
            self._known[name] = self.of(quantity.formula)
        return self._known[name]


def _is_subtracted(term: Expr) -> bool:
    return any(
        factor < 0
        if isinstance(factor, Fraction)
        else isinstance(factor, Apply) and factor.operator == "neg"
        for factor in factors_of(term)
    )
