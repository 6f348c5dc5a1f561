"""The syntax tree. Every node knows where it was written."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from epidsl.syntax.source import Span


@dataclass(frozen=True)
class Node:
    span: Span


@dataclass(frozen=True)
class Number(Node):
    value: Fraction


@dataclass(frozen=True)
class Date(Node):
    year: int
    month: int
    day: int


@dataclass(frozen=True)
class Text(Node):
    value: str


@dataclass(frozen=True)
class Name(Node):
    name: str
    subscripts: tuple[Expression, ...] = ()


@dataclass(frozen=True)
class Binding(Node):
    """`variable in index`."""

    variable: Name
    index: Name


@dataclass(frozen=True)
class Operation(Node):
    """`a - b` is `+` of `a` and `neg` of `b`; `a / b` is `*` of `a` and `inv` of `b`."""

    operator: str
    operands: tuple[Expression, ...]


@dataclass(frozen=True)
class Call(Node):
    function: Name
    arguments: tuple[Expression, ...]


@dataclass(frozen=True)
class Reduction(Node):
    function: Name
    body: Expression
    bindings: tuple[Binding, ...]
    guard: Expression | None


@dataclass(frozen=True)
class Listed(Node):
    items: tuple[Expression, ...]


Expression: TypeAlias = (
    Number | Date | Text | Name | Binding | Operation | Call | Reduction | Listed
)


@dataclass(frozen=True)
class Item(Node):
    """One of the comma-separated parts of a declaration."""

    target: Name
    value: Expression | None = None
    bounds: tuple[Expression, Expression] | None = None
    description: str = ""
    is_linear: bool = False


@dataclass(frozen=True)
class Declaration(Node):
    """`const`, `param`, `compartment`, `infected`, `init`, `let`, `input` or `disease_free`."""

    keyword: str
    items: tuple[Item, ...]


@dataclass(frozen=True)
class Heading(Node):
    name: str
    title: str


@dataclass(frozen=True)
class Time(Node):
    start: Expression
    end: Expression
    step: Expression | None


@dataclass(frozen=True)
class Index(Node):
    name: Name
    levels: Expression
    last: Expression | None


@dataclass(frozen=True)
class Participant(Node):
    weight: Fraction
    compartment: Name


@dataclass(frozen=True)
class Each(Node):
    """`for variable in a, b`."""

    variable: Name
    choices: tuple[Name, ...]


@dataclass(frozen=True)
class Where(Node):
    condition: Expression


@dataclass(frozen=True)
class Role(Node):
    name: str


@dataclass(frozen=True)
class Stages(Node):
    count: Expression


@dataclass(frozen=True)
class Flow(Node):
    label: Name | None
    sources: tuple[Participant, ...]
    targets: tuple[Participant, ...]
    rate: Expression
    clauses: tuple[Each | Where | Role | Stages, ...]


@dataclass(frozen=True)
class Migration(Node):
    label: Name | None
    compartments: tuple[Name, ...]
    origin: Name
    destination: Name
    index: Name
    rate: Expression
    guard: Expression | None


@dataclass(frozen=True)
class Equation(Node):
    target: Name
    value: Expression


@dataclass(frozen=True)
class Event(Node):
    """`at trigger [every period]`, or `when trigger`."""

    is_timed: bool
    trigger: Expression
    period: Expression | None
    items: tuple[Item, ...]


@dataclass(frozen=True)
class Space(Node):
    name: Name
    start: Expression
    end: Expression
    cells: Expression
    edge: str | None


@dataclass(frozen=True)
class Kernel(Node):
    name: Name
    variables: tuple[Name, ...]
    value: Expression
    description: str


@dataclass(frozen=True)
class Movement(Node):
    """`diffuse` or `advect`."""

    keyword: str
    compartments: tuple[Name, ...]
    coefficients: tuple[Expression, ...]


@dataclass(frozen=True)
class Column(Node):
    """A heading in the data, which is no name of the model."""

    heading: str
    subscripts: tuple[Expression, ...]


@dataclass(frozen=True)
class Observation(Node):
    column: Column
    distribution: Expression


@dataclass(frozen=True)
class Broken(Node):
    """A statement that did not parse, with the names that it may have meant to declare."""

    names: frozenset[str]


Statement: TypeAlias = (
    Declaration
    | Heading
    | Time
    | Index
    | Flow
    | Migration
    | Equation
    | Event
    | Space
    | Kernel
    | Movement
    | Observation
    | Broken
)


def children(node: Node) -> Iterator[Node]:
    for value in vars(node).values():
        for child in value if isinstance(value, tuple) else (value,):
            if isinstance(child, Node):
                yield child


def walk(node: Node) -> Iterator[Node]:
    """A node and all that is under it, in reading order."""
    pending = [node]
    while pending:
        yield (node := pending.pop())
        pending.extend(reversed(list(children(node))))


def deeper_than(node: Node, most: int) -> Node | None:
    """A node with more than so many above it, if there is one."""
    layer = [node]
    for _ in range(most):
        layer = [child for parent in layer for child in children(parent)]
        if not layer:
            return None
    return layer[0]
