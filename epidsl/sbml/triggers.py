"""`at` and `when` as SBML's events."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from fractions import Fraction

from epidsl.sbml.coincidence import Footprint, may_coincide, require_no_race
from epidsl.sbml.expansion import Expansion
from epidsl.sbml.formulas import (
    ONE,
    ZERO,
    minus,
    names_behind,
    op,
    over,
    plus,
    replaced,
    times,
    worked_out,
)
from epidsl.semantics.expansion import Cell, Positions
from epidsl.semantics.expr import TIME, Expr, Ref, all_of
from epidsl.semantics.model import Event


@dataclass(frozen=True)
class Trigger:
    title: str
    condition: Expr
    values: dict[str, Expr]
    may_open: bool = False
    """Whether it fires if its condition starts true."""
    time: Expr | None = None
    """When it fires, if it is a single `at`."""
    line: int = 0


class Triggers:
    def __init__(self, expansion: Expansion) -> None:
        self._expansion, self._model = expansion, expansion.model
        self._pins: dict[str, tuple[Ref, Ref]] = {}
        instances = [
            (event, positions, self._values(event, positions))
            for event in self._model.events
            for positions in expansion.instances(event.variables)
        ]
        self._targets = {id_ for _, _, values in instances for id_ in values}
        self._all_values = [values for _, _, values in instances]
        self.events = [self._trigger(*instance) for instance in instances]
        self._check()

    @property
    def _rules(self) -> dict[str, Expr]:
        return {id_: p.value for id_, p in self._expansion.parameters.items() if p.is_rule}

    def _values(self, event: Event, positions: Positions) -> dict[str, Expr]:
        values: dict[str, Expr] = {}
        new = [replace(each, value=each.arrivals) for each in event.assignments if event.enters]
        arrivals = self._expansion.assigned(new, positions)
        for cell, value in self._expansion.assigned(event.assignments, positions).items():
            if cell[0] in self._model.compartments:
                values |= self._shared_out(cell, value, arrivals.get(cell, ZERO))
            else:
                values |= self._pinned(cell, value)
        return values

    def _shared_out(self, cell: Cell, value: Expr, arrivals: Expr) -> dict[str, Expr]:
        """Every stage changes in proportion. An empty compartment fills from its first."""
        stages = self._expansion.stages_of(cell)
        if len(stages) == 1:
            return {stages[0].name: value}
        if arrivals != ZERO:
            rest, first = self._shared_out(cell, minus(value, arrivals), ZERO), stages[0].name
            return rest | {first: plus(rest[first], arrivals)}
        total = plus(*stages)
        return {
            stage.name: op("if", op("!=", total, ZERO), over(times(value, stage), total), filled)
            for stage, filled in zip(
                stages, itertools.chain([value], itertools.repeat(ZERO)), strict=False
            )
        }

    def _pinned(self, cell: Cell, value: Expr) -> dict[str, Expr]:
        """A parameter follows its formula only until an event sets it."""
        expansion, target = self._expansion, self._expansion.element(cell)
        assert isinstance(target, Ref)
        id_, parameter = target.name, expansion.parameters[target.name]
        if not parameter.is_rule:
            return {id_: value}
        if id_ not in self._pins:
            flag = expansion.new_parameter(f"{id_}_is_set", f"whether an event set {id_}", ZERO)
            kept = expansion.new_parameter(f"{id_}_as_set", f"{id_}, as an event set it", ZERO)
            rule = op("if", op("!=", flag, ZERO), kept, parameter.value)
            self._pins[id_], expansion.parameters[id_] = (
                (flag, kept),
                replace(parameter, value=rule),
            )
        flag, kept = self._pins[id_]
        return {flag.name: ONE, kept.name: value}

    def _trigger(self, event: Event, positions: Positions, values: dict[str, Expr]) -> Trigger:
        expansion, clock = self._expansion, self._expansion.clock
        trigger, period = (expansion.value(e, positions) for e in (event.trigger, event.period))
        if not event.is_timed:
            trigger = replaced(trigger, lambda ref: TIME if ref == clock.last_switch else ref)
            return Trigger(event.text, trigger, values, line=event.line)
        now, start = clock.now, clock.start
        movers = names_behind([trigger, period], self._rules) & self._targets
        if period != 0:
            if movers:
                raise ValueError(
                    "a repeated event whose time another event sets is not supported "
                    f"(line {event.line})"
                )
            missed = op("max", ZERO, op("ceil", over(minus(start, trigger), period)))
            first = worked_out(op("if", op(">", period, ZERO), missed, ZERO))
            turns = expansion.new_parameter("turns", f"turns so far of line {event.line}", first)
            values[turns.name] = plus(turns, ONE)
            due = plus(trigger, times(turns, period))
            tests = [op(">=", now, due), op(">=", due, start)]
            return Trigger(event.text, all_of(*tests), values, True, line=event.line)
        tests = [op(">=", now, trigger), worked_out(op(">=", trigger, start))]
        if movers:  # a time that is moved into the past never comes
            moved = expansion.new_parameter("moved", f"when line {event.line} was moved", start - 1)
            tests.append(op(">", trigger, moved))
            for others in self._all_values:
                others |= {moved.name: now} if movers & others.keys() else {}
        return Trigger(event.text, all_of(*tests), values, True, trigger, event.line)

    def _check(self) -> None:
        parameters = self._expansion.parameters
        rules = self._rules | {self._expansion.clock.last_switch.name: TIME}

        def constant(ref: Ref) -> Expr:
            if ref.name in self._targets:
                return ref
            return worked_out(parameters[ref.name].value, constant)

        footprints = []
        for k, event in enumerate(self.events):
            time = None if event.time is None else worked_out(event.time, constant)
            footprints.append(
                Footprint(
                    f"line {event.line}",
                    set(event.values),
                    names_behind(event.values.values(), rules),
                    names_behind([event.condition], rules),
                    time if isinstance(time, Fraction) else None,
                    Fraction(-k),
                )
            )
        require_no_race(footprints)
        for a, b in itertools.combinations(footprints, 2):
            if a.place == b.place and a.sets & b.reads and may_coincide(a, b):
                raise ValueError(
                    "an event whose levels fire on their own, and read what other levels set, is "
                    f"not supported ({a.place})"
                )
