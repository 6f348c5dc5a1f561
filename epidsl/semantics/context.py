"""What the checker knows: the file's names, and the variables in force in a statement."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from epidsl.codes import Code
from epidsl.errors import clip, nearest
from epidsl.semantics.expr import TRUE, Apply, Expr, Ref, Variable, element, shape_of, variables_in
from epidsl.semantics.files import DataFiles
from epidsl.semantics.model import Model, Quantity
from epidsl.syntax import tree
from epidsl.syntax.source import Source, Span

KINDS = {
    "const": "a constant", "index": "an index", "param": "a parameter", "let": "a let",
    "compartment": "a compartment", "input": "an input", "label": "a flow's label",
    "space": "an axis of space", "kernel": "a kernel",
}  # fmt: skip


class Declared(NamedTuple):
    kind: str
    span: Span


@dataclass
class Context:
    source: Source
    model: Model
    files: DataFiles
    declared: dict[str, Declared] = field(default_factory=dict)
    axes: dict[str, tuple[str, ...]] = field(default_factory=dict)
    """The indices of each compartment, parameter and let whose declaration is sound."""
    excused: set[str] = field(default_factory=set)
    """Names whose declaration has an error, so that their uses are not blamed too."""
    helpers: dict[object, str] = field(default_factory=dict)
    """The name of each helper, by what it computes."""
    comparisons: list[tuple[Span, Variable, Expr]] = field(default_factory=list)
    """Where an index variable is compared with a number, and with what."""
    depth: int = 0

    def report(self, code: Code, node: tree.Node, message: str, hint: str = "") -> None:
        self.source.report(code, node.span, message, hint)

    def kind_of(self, name: str) -> str | None:
        return self.declared[name].kind if name in self.declared else None

    def expect(self, name: tree.Name, kind: str) -> bool:
        """Whether a name is of this kind and soundly declared; if not, that has been reported."""
        found = self.kind_of(name.name)
        if found is None:
            self.report_unknown(name, kind)
        elif found != kind:
            message = f"`{name.name}` is {KINDS[found]}, not {KINDS[kind]}"
            self.report(Code.WRONG_KIND, name, message, self.where_declared(name.name))
        return found == kind and (name.name in self.axes or name.name in self.model.indices)

    def where_declared(self, name: str) -> str:
        return f"`{name}` is declared on line {self.source.line_of(self.declared[name].span)}"

    def report_unknown(self, name: tree.Name, kind: str | None, otherwise: str = "") -> None:
        if name.name in self.excused:
            return
        fitting = (kind,) if kind else ("param", "compartment", "let", "input", "const")
        near = nearest(
            name.name, (n for n, found in self.declared.items() if found.kind in fitting)
        )
        hint = f"did you mean `{near}`?" if near else f"declare it with `{kind or 'param'}`"
        place = Span(name.span.start, name.span.start + len(name.name))
        message = f"unknown {kind or 'name'} `{clip(name.name)}`"
        self.source.report(Code.UNKNOWN_NAME, place, message, otherwise or hint)

    def helper(
        self, stem: str, span: Span, body: Expr, over: tuple[Variable, ...] = (), guard: Expr = TRUE
    ) -> Ref:
        """A quantity for an expression or a sum, computed once however often it is asked for."""
        free = tuple(sorted(set(variables_in(body, guard)) - set(over), key=lambda v: v.order))
        key = (len(over), shape_of(Apply("if", (guard, body)), (*free, *over)))
        if key not in self.helpers:
            name = self.helpers[key] = self.fresh_name(stem)
            self.model.quantities[name] = Quantity(name, "helper", free, span, body, over, guard)
            self.model.varies[name] = self.model.variation(body, guard)
        return element(self.helpers[key], free)

    def fresh_name(self, stem: str) -> str:
        """A name for a helper that no name of the model has."""
        name, number = stem, 1
        while name in self.declared or name in self.model.quantities or name in self.model.indices:
            name, number = f"{stem}_{number + 1}", number + 1
        return name


@dataclass
class Scope:
    owner: str = "rate"
    """What the expression belongs to; helpers are named after it."""
    variables: dict[str, Variable | None] = field(default_factory=dict)
    """None marks a variable whose binding has an error."""
    aliases: dict[str, tree.Name] = field(default_factory=dict)
    guards: tuple[Expr, ...] = ()
    offsets: dict[str, Expr] = field(default_factory=dict)
    """A kernel's variables."""
    incidence: Callable[[Scope, tree.Call], Expr] | None = None
    """Resolves `incidence(...)`, which only an observation can."""

    def given(self, condition: Expr) -> Scope:
        return replace(self, guards=(*self.guards, condition))

    def nested(self) -> Scope:
        return replace(self, variables=dict(self.variables))
