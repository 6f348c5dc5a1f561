"""The checked model: what later stages see of a file."""

from __future__ import annotations

import enum
import functools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from fractions import Fraction
from typing import Literal

from epidsl.semantics.arithmetic import without_dead_branches
from epidsl.semantics.expr import (
    TIME,
    TRUE,
    Apply,
    Expr,
    Position,
    Ref,
    Subscript,
    Variable,
    all_of,
    is_convolution,
    references,
    substitute,
    walk,
)
from epidsl.syntax.source import Span
from epidsl.tables.series import Series
from epidsl.tables.values import Values


class Varies(enum.IntEnum):
    """When a value can change."""

    NEVER = 0
    WITH_TIME = 1
    WITH_STATE = 2


@dataclass(frozen=True)
class Index:
    name: str
    levels: range | tuple[str, ...] | tuple[Fraction, ...]
    is_numeric: bool = True
    """Labels that were read from a file stay text, even where they all spell numbers."""
    is_stage: bool = False
    is_space: bool = False

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def has_text(self) -> bool:
        return isinstance(self.levels[0], str)

    def value_at(self, position: int) -> Fraction:
        """A level's value: its label where that is a number, else its position from 1."""
        return Fraction(self.levels[position] if self.is_numeric else position + 1)


@dataclass(frozen=True)
class Axis:
    """An axis of space."""

    name: str
    start: Fraction
    end: Fraction
    cells: int
    edge: str

    @property
    def width(self) -> Fraction:
        return (self.end - self.start) / self.cells


@dataclass(frozen=True)
class Compartment:
    name: str
    axes: tuple[str, ...]
    description: str
    span: Span


@dataclass(frozen=True)
class Factors:
    """`prod(each for over)`, or as a complement `1 - prod(1 - each for over)`."""

    each: Expr
    over: tuple[Variable, ...]
    is_complement: bool


@dataclass(frozen=True)
class Quantity:
    """A parameter, an input, a let, or a `helper` that the compiler made, such as a sum.

    Its value at `variables` is `formula`, summed over `over` where `guard` holds; or else it has a
    `table` of values in C order, or `data` from a file. The runtime supplies a `coordinate` that is
    frozen, a `moment`, what is stored for a `kernel`, and in a fit an `incidence`.
    """

    name: str
    kind: Literal["param", "input", "let", "helper", "coordinate", "kernel", "moment", "incidence"]
    variables: tuple[Variable, ...]
    span: Span
    formula: Expr = Fraction(0)
    over: tuple[Variable, ...] = ()
    guard: Expr = TRUE
    table: tuple[Expr, ...] | None = None
    bounds: tuple[Expr, Expr] | None = None
    description: str = ""
    data: Values | Series | None = None
    is_linear: bool = False
    like: tuple[Ref, ...] = ()
    """For a formula that is stored sparse: it is 0 wherever all of these are."""
    links: Ref | None = None
    """For a sum: a sparse element without which a term is 0."""
    factors: Factors | None = None
    """For the result of `prod`, which like a call of `exp` is never multiplied out."""

    @property
    def is_sparse(self) -> bool:
        return bool(self.like) or (isinstance(self.data, Values) and self.data.cells is not None)

    @property
    def is_supplied(self) -> bool:
        return self.kind in ("coordinate", "kernel", "moment", "incidence")

    @property
    def is_formula(self) -> bool:
        """Whether its formula can stand in for it."""
        return self.kind in ("let", "helper") and not self.table

    @property
    def axes(self) -> tuple[str, ...]:
        return tuple(variable.index for variable in self.variables)

    @property
    def expressions(self) -> tuple[Expr, ...]:
        return self.table or (self.guard, self.formula, *self.like, *filter(None, [self.links]))

    def at(self, ref: Ref) -> Expr:
        """The formula for one element."""
        formula = substitute(self.formula, dict(zip(self.variables, ref.subscripts, strict=True)))
        if all(variable for variable, _ in ref.subscripts):
            return formula
        return without_dead_branches(formula)  # in which `a + 1` may have become no level at all


@dataclass(frozen=True)
class Assignment:
    """A value for the elements that `target` covers."""

    target: Ref
    value: Expr
    span: Span
    arrivals: Expr = Fraction(0)
    """In an event, the part of `value` that is marked `new(...)`, and enters the first stage."""


@dataclass(frozen=True)
class Flow:
    """A flow, one compartment's migration, or one term of an equation.

    It runs for every value of `variables` where `guard` holds, and `guard` never changes in a run.
    A term has one source if it is subtracted, and else one target.
    """

    label: str | None
    variables: tuple[Variable, ...]
    guard: Expr
    rate: Expr
    sources: tuple[tuple[Ref, int], ...]
    targets: tuple[tuple[Ref, int], ...]
    role: str | None
    is_term: bool
    span: Span
    line: int
    text: str
    stages: int = 0
    links: Ref | None = None
    """A sparse element without which the rate is 0."""
    departures: Expr | None = None
    """The rate summed over all targets, where that is quicker than the sum."""
    part: str | None = None
    """For one part of a term that was distributed: its rate, as the language spells it."""
    is_one_way: bool = False
    """Whether it stops when its source is empty, so that a negative rate must be a slip."""
    sign_follows: Literal["parameters", "state"] | None = None
    """What could make that rate negative; time counts with the parameters."""

    def known_as(self, part: str | None) -> Flow:
        """A term, under the text of one part of its equation; None if that has no spelling."""
        target, whole = self.text.split("' term ", 1)
        return replace(self, part=part, text=f"{target}' term {part or f'{whole}, in part'}")

    @property
    def changes(self) -> dict[Ref, int]:
        """The net change in each compartment for one unit of flow."""
        net: Counter[Ref] = Counter()
        for sign, side in ((-1, self.sources), (1, self.targets)):
            for ref, weight in side:
                net[ref] += sign * weight
        return {ref: weight for ref, weight in net.items() if weight}


@dataclass(frozen=True)
class Movement:
    """One compartment's diffusion or advection, with a coefficient for each axis of space."""

    is_diffusion: bool
    target: Ref
    coefficients: tuple[Expr, ...]
    span: Span
    line: int
    text: str


@dataclass(frozen=True)
class Event:
    """It fires on its own for each value of `variables`, which are those that its trigger uses."""

    is_timed: bool
    trigger: Expr
    period: Expr
    """0 for an event that is not repeated."""
    variables: tuple[Variable, ...]
    assignments: tuple[Assignment, ...]
    span: Span
    line: int
    text: str
    spreads: tuple[str, ...] = ()
    """The compartments with stages that it sets to more than a multiple of themselves."""

    @property
    def expressions(self) -> tuple[Expr, ...]:
        values = (part for each in self.assignments for part in (each.value, each.arrivals))
        return (self.trigger, self.period, *values)

    @property
    def enters(self) -> tuple[str, ...]:
        """The compartments that it adds to with `new(...)`."""
        return tuple(dict.fromkeys(a.target.name for a in self.assignments if a.arrivals != 0))


@dataclass(frozen=True)
class Observation:
    """A column of data, and the helpers that hold its distribution's arguments."""

    column: str
    distribution: str
    arguments: tuple[str, ...]
    line: int
    text: str


@dataclass
class Model:
    name: str
    title: str = ""
    time: tuple[Fraction, Fraction, Fraction] | None = None
    start_date: date | None = None
    constants: dict[str, int] = field(default_factory=dict)
    indices: dict[str, Index] = field(default_factory=dict)
    compartments: dict[str, Compartment] = field(default_factory=dict)
    quantities: dict[str, Quantity] = field(default_factory=dict)
    """Each comes after those that it uses."""
    varies: dict[str, Varies] = field(default_factory=dict)
    flows: list[Flow] = field(default_factory=list)
    infected: list[Ref] = field(default_factory=list)
    initial: list[Assignment] = field(default_factory=list)
    disease_free: list[Assignment] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    space: list[Axis] = field(default_factory=list)
    movements: list[Movement] = field(default_factory=list)
    observations: list[Observation] = field(default_factory=list)
    incidences: dict[tuple[str, Fraction | None], str] = field(default_factory=dict)
    """The quantity for each label and window; no window means the reporting interval."""
    piecewise: dict[str, tuple[str, Fraction]] = field(default_factory=dict)
    """The inputs that are made of a parameter, and are lets here: its name, and its first time."""
    behind_signs: set[str] = field(default_factory=set)
    """The parameters that decide whether a one-way flow runs backwards."""
    uniform: Model | None = None
    """For a model on a grid: the same without one, which analyses use."""
    cell: tuple[Variable, ...] = ()
    """On a grid: the variables that range over its cells, in every statement."""
    reserved: list[str] = field(default_factory=list)
    """Quantities that keep their places, so that a variant can read the original's parameters."""

    @property
    def analysed(self) -> Model:
        return self.uniform or self

    @property
    def rates(self) -> list[Expr]:
        """All that the right-hand side is made of."""
        moving = [value for movement in self.movements for value in movement.coefficients]
        return [*(flow.rate for flow in self.flows), *moving]

    @property
    def dispersals(self) -> list[Quantity]:
        """The dispersal kernels. In the code, a bare "kernel" is a generated function."""
        return [quantity for quantity in self.quantities.values() if quantity.kind == "kernel"]

    def compartments_in(self, *exprs: Expr) -> set[str]:
        """Those that some expressions read, directly or through lets."""
        formulas = (part for quantity in self.needed_by(exprs) for part in quantity.expressions)
        return {ref.name for ref in references(*exprs, *formulas)} & self.compartments.keys()

    def rewrite(self, change: Callable[[Expr], Expr]) -> None:
        """Change every expression that can depend on the state or be summed."""
        self.flows = [replace(f, guard=change(f.guard), rate=change(f.rate)) for f in self.flows]
        self.movements = [
            replace(m, coefficients=tuple(map(change, m.coefficients))) for m in self.movements
        ]
        for name, quantity in self.quantities.items():
            guard, formula = change(quantity.guard), change(quantity.formula)
            self.quantities[name] = replace(quantity, guard=guard, formula=formula)
        for number, event in enumerate(self.events):
            assignments = tuple(
                replace(a, value=change(a.value), arrivals=change(a.arrivals))
                for a in event.assignments
            )
            self.events[number] = replace(
                event, trigger=change(event.trigger), assignments=assignments
            )

    def in_use(self) -> list[Quantity]:
        """The quantities that are more than outputs."""
        users = [
            part
            for flow in self.flows
            for part in (flow.guard, flow.rate, flow.links, flow.departures)
            if part is not None
        ]
        users += [value for movement in self.movements for value in movement.coefficients]
        users += [part for event in self.events for part in event.expressions]
        users += [assignment.value for assignment in (*self.initial, *self.disease_free)]
        users += map(Ref, self.reserved)
        for quantity in self.quantities.values():
            is_declared = quantity.kind in ("param", "input", "kernel", "moment", "coordinate")
            if is_declared or quantity.table or quantity.is_sparse:
                users += [Ref(quantity.name), *(quantity.bounds or ())]
        return self.needed_by(users)

    def set_by_events(self) -> list[str]:
        """The parameters that events set, and all that follows them."""
        names = {a.target.name for event in self.events for a in event.assignments}
        names &= self.quantities.keys()
        for name, quantity in self.quantities.items():
            if any(ref.name in names for ref in references(*quantity.expressions)):
                names.add(name)
        return [name for name in self.quantities if name in names]

    def visible_axes(self, name: str) -> tuple[str, ...]:
        """Without the axis of stages, which only the state vector shows."""
        return tuple(axis for axis in self.axes_of(name) if not self.indices[axis].is_stage)

    def shared_axes(self, variables: Sequence[Sequence[Variable]]) -> tuple[str, ...]:
        """The indices that each of some flows has, in the first's order, and without stages."""
        each = [[variable.index for variable in own] for own in variables]
        common, axes = functools.reduce(Counter.__and__, map(Counter, each)), list[str]()
        for index in each[0]:
            if axes.count(index) < common[index] and not self.indices[index].is_stage:
                axes.append(index)
        return tuple(axes)

    def axes_of(self, name: str) -> tuple[str, ...]:
        return (self.compartments.get(name) or self.quantities[name]).axes

    def size(self, axes: Iterable[str]) -> int:
        return math.prod(len(self.indices[axis]) for axis in axes)

    def variation(self, *exprs: Expr) -> Varies:
        most = Varies.NEVER
        for part in walk(*exprs):
            if isinstance(part, Ref):
                most = max(most, self.varies.get(part.name, Varies.NEVER))
            elif part == TIME:
                most = max(most, Varies.WITH_TIME)
            elif is_convolution(part):  # its weights are ready only once the parameters are
                most = Varies.WITH_STATE
        return most

    def reads_state(self, *exprs: Expr) -> bool:
        return self.variation(*exprs) == Varies.WITH_STATE

    def needed_by(self, exprs: Sequence[Expr]) -> list[Quantity]:
        """The quantities that some expressions use, at any remove, in an order to compute them."""
        needed = {ref.name for ref in references(*exprs)}
        for quantity in reversed(self.quantities.values()):
            if quantity.name in needed:
                needed.update(ref.name for ref in references(*quantity.expressions))
        return [quantity for name, quantity in self.quantities.items() if name in needed]

    def names_a_level(self, subscript: Subscript) -> Expr:
        """The condition under which a shifted subscript, such as `a + 1`, does."""
        variable, offset = subscript
        if variable and offset > 0:
            limit = Fraction(len(self.indices[variable.index]) - offset)
            return Apply("<", (Position(variable), limit))
        if variable and offset < 0:
            return Apply(">=", (Position(variable), Fraction(-offset)))
        return TRUE

    def in_range(self, *refs: Ref) -> Expr:
        """The condition under which all their subscripts name a level."""
        return all_of(*(self.names_a_level(each) for ref in refs for each in ref.subscripts))

    def kept_in_range(self, expr: Expr) -> Expr:
        """The same expression, with 0 for an element whose shifted subscript names no level."""
        if isinstance(expr, Apply):
            return Apply(expr.operator, tuple(map(self.kept_in_range, expr.arguments)))
        exists = self.in_range(*references(expr))
        return expr if exists == TRUE else Apply("if", (exists, expr, Fraction(0)))
