"""Builds the syntax tree as lark reduces the grammar's rules. A method is named for its rule."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from typing import Any

from lark import Token, Transformer, v_args

from epidsl.syntax import tree
from epidsl.syntax.source import Span
from epidsl.syntax.tree import Expression

_COMPARISONS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
_WHOLE = Span(0, 0)  # the parser gives each statement its span


def span_of(token: Token) -> Span:
    return Span(token.start_pos or 0, token.end_pos or 0)


def spelling(name: str) -> str:
    """One spelling for names that look the same: composed accents, and mu for the micro sign."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


def _unquoted(token: Token | None) -> str:
    return unicodedata.normalize("NFC", token[1:-1]).replace("\u00a0", " ") if token else ""


def _chain(operator: str) -> Callable[..., tree.Operation]:
    def build(_: Any, *operands: Expression) -> tree.Operation:
        return tree.Operation(operands[0].span.to(operands[-1].span), operator, operands)

    return build


def _declaration(keyword: str) -> Callable[..., tree.Declaration]:
    def build(_: Any, *items: tree.Item) -> tree.Declaration:
        return tree.Declaration(_WHOLE, keyword, items)

    return build


def _gathered(_: Any, *parts: Any) -> tuple[Any, ...]:
    return parts


@v_args(inline=True)
class TreeBuilder(Transformer[Token, Any]):
    const = _declaration("const")
    param = _declaration("param")
    compartment = _declaration("compartment")
    init = _declaration("init")
    let = _declaration("let")
    disease_free = _declaration("disease_free")
    input = _declaration("input")

    expression = _chain("or")
    conjunction = _chain("and")
    sum = _chain("+")
    product = _chain("*")
    power = _chain("^")

    arguments = references = variables = side = bounds = _gathered

    def model(self, name: Token, title: Token | None) -> tree.Heading:
        return tree.Heading(_WHOLE, spelling(name), _unquoted(title))

    def time(self, start: Expression, end: Expression, step: Expression | None) -> tree.Time:
        return tree.Time(_WHOLE, start, end, step)

    def index(self, name: Token, levels: Expression, last: Expression | None) -> tree.Index:
        return tree.Index(_WHOLE, self.name(name), levels, last)

    def infected(self, *names: tree.Name) -> tree.Declaration:
        items = tuple(tree.Item(name.span, name) for name in names)
        return tree.Declaration(_WHOLE, "infected", items)

    def parameter(
        self,
        target: tree.Name,
        value: Expression,
        bounds: tuple[Expression, Expression] | None,
        description: Token | None,
    ) -> tree.Item:
        return tree.Item(target.span.to(value.span), target, value, bounds, _unquoted(description))

    def definition(
        self, target: tree.Name, value: Expression, description: Token | None
    ) -> tree.Item:
        return self.parameter(target, value, None, description)

    def series(
        self, target: tree.Name, value: Expression, linear: Token | None, description: Token | None
    ) -> tree.Item:
        return replace(self.definition(target, value, description), is_linear=linear is not None)

    def assignment(self, target: tree.Name, value: Expression) -> tree.Item:
        return self.parameter(target, value, None, None)

    def described(self, target: tree.Name, description: Token | None) -> tree.Item:
        return tree.Item(target.span, target, description=_unquoted(description))

    def flow(
        self,
        label: tree.Name | None,
        sources: tuple[tree.Participant, ...],
        targets: tuple[tree.Participant, ...],
        rate: Expression,
        *clauses: tree.Each | tree.Where | tree.Role | tree.Stages,
    ) -> tree.Flow:
        return tree.Flow(_WHOLE, label, sources, targets, rate, clauses)

    def migrate(
        self,
        label: tree.Name | None,
        compartments: tuple[tree.Name, ...],
        origin: tree.Name,
        destination: tree.Name,
        index: tree.Name,
        rate: Expression,
        where: tree.Where | None,
    ) -> tree.Migration:
        guard = where.condition if where else None
        return tree.Migration(_WHOLE, label, compartments, origin, destination, index, rate, guard)

    def equation(self, target: tree.Name, value: Expression) -> tree.Equation:
        return tree.Equation(_WHOLE, target, value)

    def at(self, time: Expression, period: Expression | None, *items: tree.Item) -> tree.Event:
        return tree.Event(_WHOLE, True, time, period, items)

    def when(self, condition: Expression, *items: tree.Item) -> tree.Event:
        return tree.Event(_WHOLE, False, condition, None, items)

    def space(self, *parts: Any) -> tree.Space:
        return tree.Space(_WHOLE, *parts)

    def edge(self, keyword: Token) -> str:
        return str(keyword)

    def kernel(
        self,
        name: tree.Name,
        variables: tuple[tree.Name, ...],
        value: Expression,
        description: Token | None,
    ) -> tree.Kernel:
        return tree.Kernel(_WHOLE, name, variables, value, _unquoted(description))

    def movement(
        self, keyword: Token, names: tuple[tree.Name, ...], coefficients: tuple[Expression, ...]
    ) -> tree.Movement:
        return tree.Movement(_WHOLE, str(keyword), names, coefficients)

    def coefficients(self, *parts: Token | Expression) -> tuple[Expression, ...]:
        return tuple(part for part in parts if not isinstance(part, Token))

    def observe(self, column: tree.Column, distribution: Expression) -> tree.Observation:
        return tree.Observation(_WHOLE, column, distribution)

    def column(self, name: Token, *rest: Any) -> tree.Column:
        heading = _unquoted(name) if name.type == "STRING" else unicodedata.normalize("NFC", name)
        span = span_of(name).to(span_of(rest[-1] if rest else name))
        return tree.Column(span, heading, rest[:-1])

    def stages(self, count: Expression) -> tree.Stages:
        return tree.Stages(count.span, count)

    def participant(self, weight: tree.Number | None, name: tree.Name) -> tree.Participant:
        if weight is None:
            return tree.Participant(name.span, Fraction(1), name)
        return tree.Participant(weight.span.to(name.span), weight.value, name)

    def each(self, variable: tree.Name, choices: tuple[tree.Name, ...]) -> tree.Each:
        return tree.Each(variable.span.to(choices[-1].span), variable, choices)

    def where(self, condition: Expression) -> tree.Where:
        return tree.Where(condition.span, condition)

    def role(self, keyword: Token, name: Token) -> tree.Role:
        return tree.Role(span_of(keyword).to(span_of(name)), str(name))

    def logical_not(self, keyword: Token, operand: Expression) -> tree.Operation:
        return tree.Operation(span_of(keyword).to(operand.span), "not", (operand,))

    def comparison(self, *parts: Any) -> tree.Operation:
        links = tuple(
            tree.Operation(
                left.span.to(right.span), _COMPARISONS.get(sign, str(sign)), (left, right)
            )
            for left, sign, right in zip(parts[:-1:2], parts[1::2], parts[2::2], strict=True)
        )
        return links[0] if len(links) == 1 else self.conjunction(*links)

    def subtracted(self, sign: Token, operand: Expression) -> tree.Operation:
        return tree.Operation(span_of(sign).to(operand.span), "neg", (operand,))

    def divisor(self, operand: Expression) -> tree.Operation:
        return tree.Operation(operand.span, "inv", (operand,))

    def conditional(self, keyword: Token, *parts: Expression) -> tree.Operation:
        return tree.Operation(span_of(keyword).to(parts[-1].span), "if", parts)

    def number(self, token: Token) -> tree.Number:
        return tree.Number(span_of(token), Fraction(token.replace("−", "-")))

    weight = number

    def date(self, token: Token) -> tree.Date:
        return tree.Date(span_of(token), *map(int, re.findall(r"\d+", token)))

    def text(self, token: Token) -> tree.Text:
        return tree.Text(span_of(token), _unquoted(token))

    def call(
        self, function: Token, arguments: tuple[Expression, ...] | None, close: Token
    ) -> tree.Call:
        return tree.Call(span_of(function).to(span_of(close)), self.name(function), arguments or ())

    def reduction(self, function: Token, body: Expression, *rest: Any) -> tree.Reduction:
        *bindings, where, close = rest
        span, guard = span_of(function).to(span_of(close)), where.condition if where else None
        return tree.Reduction(span, self.name(function), body, tuple(bindings), guard)

    def bracketed(self, opening: Token, inner: Expression, close: Token) -> Expression:
        if isinstance(inner, tree.Operation):
            return tree.Operation(
                span_of(opening).to(span_of(close)), inner.operator, inner.operands
            )
        return inner

    def listed(
        self, opening: Token, items: tuple[Expression, ...] | None, close: Token
    ) -> tree.Listed:
        return tree.Listed(span_of(opening).to(span_of(close)), items or ())

    def binding(self, variable: tree.Name, index: tree.Name) -> tree.Binding:
        return tree.Binding(variable.span.to(index.span), variable, index)

    over = binding

    def reference(self, name: Token, *rest: Any) -> tree.Name:
        if not rest:
            return self.name(name)
        return tree.Name(span_of(name).to(span_of(rest[-1])), spelling(name), rest[:-1])

    def name(self, token: Token) -> tree.Name:
        return tree.Name(span_of(token), spelling(token))

    label = name
