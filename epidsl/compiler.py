"""The stages of compiling, in order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath

from epidsl.codes import Code
from epidsl.errors import Diagnostic, ModelError
from epidsl.runtime import Pattern
from epidsl.semantics.checker import check
from epidsl.semantics.expr import Ref, Subscript, Variable
from epidsl.semantics.model import Model
from epidsl.syntax.decoding import UndecodableError, decode
from epidsl.syntax.parser import parse
from epidsl.syntax.source import Source


@dataclass(frozen=True)
class Compiled:
    model: Model
    text: str
    warnings: list[Diagnostic]

    @property
    def summary(self) -> str:
        model = self.model
        states = sum(model.size(compartment.axes) for compartment in model.compartments.values())
        counts = {
            "compartment": len(model.compartments),
            "state": states,
            "parameter": sum(quantity.kind == "param" for quantity in model.quantities.values()),
            "flow": sum(not flow.is_term for flow in model.flows),
            "equation": len({flow.line for flow in model.flows if flow.is_term}),
        }
        return ", ".join(f"{n:,} {noun}{'s' * (n > 1)}" for noun, n in counts.items() if n)


def check_model(content: bytes, file: str, const: Mapping[str, int]) -> tuple[Model, Source]:
    """The checked model, and its source with any warnings. `file` names it in messages."""
    try:
        source = Source(decode(content), file)
    except UndecodableError as error:
        message, hint = f"cannot read this file: {error}", "save it as plain text in UTF-8"
        unreadable = Diagnostic(Code.UNREADABLE.value, message, file, error.line, 1, hint=hint)
        raise ModelError([unreadable]) from None
    return check(source, parse(source), PurePath(file).stem.strip("<>"), const), source


def compile_model(
    content: bytes, file: str, const: Mapping[str, int], infected: tuple[Pattern, ...] | None = None
) -> Compiled:
    """`infected` replaces the model's own declaration."""
    model, source = check_model(content, file, const)
    if infected is not None:
        model.infected = [_reference(model, pattern) for pattern in infected]

    from epidsl.codegen.module import generate  # sympy, which checking does without

    return Compiled(model, generate(model, source, const), source.diagnostics)


def _reference(model: Model, pattern: Pattern) -> Ref:
    name, *places = pattern
    assert isinstance(name, str)
    subscripts = (
        Subscript(None, place) if isinstance(place, int) else Subscript(Variable(axis, axis))
        for place, axis in zip(places, model.axes_of(name), strict=True)
    )
    return Ref(name, tuple(subscripts))
