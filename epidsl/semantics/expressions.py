"""Resolves an expression of the syntax tree into a checked one."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from dataclasses import dataclass
from datetime import date
from fractions import Fraction

from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.functions import FUNCTIONS
from epidsl.semantics import subscripts
from epidsl.semantics.arithmetic import fold
from epidsl.semantics.context import KINDS, Context, Scope
from epidsl.semantics.expr import (
    COMPARISONS,
    INVALID,
    PI,
    TIME,
    TRUE,
    Apply,
    Expr,
    Position,
    Ref,
    Subscript,
    Variable,
    element,
    indicator,
    is_condition,
    negated,
    position_of,
)
from epidsl.semantics.function_hints import unknown_function_hint
from epidsl.semantics.model import Quantity
from epidsl.semantics.products import Product
from epidsl.syntax import tree

_CUT_DEPTH = 25
_REDUCTIONS = ("sum", "prod")


@dataclass
class Resolver:
    context: Context
    scope: Scope

    def number(self, node: tree.Expression) -> Expr:
        """A condition that is used as a number is 1 or 0."""
        expr = self._resolve(node)
        return fold("if", (expr, Fraction(1), Fraction(0))) if is_condition(expr) else expr

    def condition(self, node: tree.Expression | None) -> Expr:
        """A name that is used as a condition holds unless it is 0."""
        expr = TRUE if node is None else self._resolve(node)
        if node is None or expr == INVALID or is_condition(expr):
            return expr
        if isinstance(node, tree.Name):
            return fold("!=", (expr, Fraction(0)))
        return self._fail(
            Code.NOT_A_CONDITION, node, "this is not a condition", "compare it: `> 0`"
        )

    def constant(self, node: tree.Expression, what: str) -> Fraction | None:
        expr = self.number(node)
        if isinstance(expr, Fraction):
            return expr
        if expr != INVALID:
            hint = "use plain numbers, and names declared with `const`"
            self._fail(Code.NOT_CONSTANT, node, f"{what} must be fixed at compile time", hint)
        return None

    def reference(self, node: tree.Name, axes: tuple[str, ...] | None = None) -> Ref | None:
        """An element of something that has sound axes, or of a flow with these."""
        axes = self.context.axes[node.name] if axes is None else axes
        if len(node.subscripts) != len(axes):
            self._report_count(node, axes)
            return None
        indices = self.context.model.indices
        found = [
            subscripts.resolve_subscript(self.context, self.scope, part, indices[axis], self.number)
            for part, axis in zip(node.subscripts, axes, strict=True)
        ]
        sound = tuple(subscript for subscript in found if subscript is not None)
        return Ref(node.name, sound) if len(sound) == len(found) else None

    def given(self, condition: Expr) -> Resolver:
        return Resolver(self.context, self.scope.given(condition))

    def _fail(self, code: Code, node: tree.Node, message: str, hint: str = "") -> Expr:
        self.context.report(code, node, message, hint)
        return INVALID

    def _resolve(self, node: tree.Expression) -> Expr:
        """Deep nests are cut into helpers, so that later stages, and Python, see shallow ones."""
        self.context.depth += 1
        expr = self._dispatch(node)
        self.context.depth -= 1
        if self.context.depth % _CUT_DEPTH != _CUT_DEPTH - 1 or not isinstance(expr, Apply):
            return expr
        if not expr.arguments:
            return expr
        if not is_condition(expr):
            return self._hoisted("part", node, expr, (), TRUE)
        flag = self._hoisted("part", node, indicator(expr), (), TRUE)
        return Apply("!=", (flag, Fraction(0)))

    def _date(self, node: tree.Date) -> Expr:
        day, start = calendar_day(self.context, node), self.context.model.start_date
        if day and start:
            return Fraction((day - start).days)
        if day and "time" not in self.context.excused:
            hint = "start the `time` line with a date; for a subtraction, put spaces round `-`"
            self._fail(Code.BAD_DATE, node, "the model has no dates to count this one from", hint)
        return INVALID

    def _dispatch(self, node: tree.Expression) -> Expr:
        match node:
            case tree.Number():
                return node.value
            case tree.Date():
                return self._date(node)
            case tree.Name():
                return self._name(dealias(self.context, self.scope, node))
            case tree.Operation():
                return self._operation(node)
            case tree.Call():
                return self._call(node)
            case tree.Reduction():
                return self._reduction(node)
            case tree.Listed():
                hint = "a list can only be the whole value of an indexed `param` or `init`"
                return self._fail(Code.NOT_A_NUMBER, node, "a list is not a number", hint)
        hint = "text can be a subscript, or be compared with an index variable"
        return self._fail(Code.NOT_A_NUMBER, node, "text is not a number", hint)

    def _name(self, node: tree.Name) -> Expr:
        context, name = self.context, node.name
        kind = context.kind_of(name)
        if name in self.scope.offsets and not node.subscripts:
            return self.scope.offsets[name]
        if kind == "kernel":
            hint = f"write `conv({name}, I)`"
            return self._fail(Code.WRONG_KIND, node, f"`{name}` is a kernel, not a value", hint)
        if name in context.axes:
            return self.reference(node) or INVALID
        if name in self.scope.variables or name in subscripts.BUILT_IN or kind == "const":
            if node.subscripts:
                self._report_count(node, ())
                return INVALID
            if variable := self.scope.variables.get(name):
                return self._value_of(variable)
            if name in context.model.constants:
                return Fraction(context.model.constants[name])
            return {"t": TIME, "pi": PI}.get(name, INVALID)
        if kind == "index":
            hint = (
                f"use `{name}` as a subscript of the target, or write first({name}) or last({name})"
            )
            return self._fail(
                Code.UNBOUND_VARIABLE, node, f"nothing binds the index `{name}`", hint
            )
        if kind == "label":
            hint = "give the rate a name with `let`, and use that in both places"
            if self.scope.incidence:
                hint = f"write `incidence({context.source.quote(node.span)})`"
            return self._fail(
                Code.WRONG_KIND, node, f"`{name}` is {KINDS[kind]}, not a value", hint
            )
        if kind is None:
            context.report_unknown(node, None, _superscript_hint(name))
        return INVALID

    def _value_of(self, variable: Variable) -> Expr:
        context = self.context
        index = context.model.indices[variable.index]
        if not index.is_numeric or isinstance(index.levels, range):
            return position_of(Subscript(variable, int(index.value_at(0))))
        if index.name not in context.helpers:
            name = context.helpers[index.name] = context.fresh_name(f"{index.name}_labels")
            labels = tuple(map(index.value_at, range(len(index))))
            span = context.declared[index.name].span
            context.model.quantities[name] = Quantity(
                name, "helper", (variable,), span, table=labels
            )
        return element(context.helpers[index.name], (variable,))

    def _report_count(self, node: tree.Name, axes: tuple[str, ...]) -> None:
        name, given = node.name, len(node.subscripts)
        if not axes:
            message, hint = f"`{name}` has no index", f"write `{name}`, or declare it with one"
        elif not given:
            message = f"`{name}` is indexed, so it needs a subscript here"
            loops = " ".join(f"for {axis} in {axis}" for axis in dict.fromkeys(axes))
            hint = f"write `{name}[{', '.join(axes)}]`, or add it up with `sum(... {loops})`"
        else:
            message = f"`{name}` takes {len(axes)} subscript{'s' * (len(axes) > 1)}, not {given}"
            hint = f"it is declared as `{name}[{', '.join(axes)}]`"
        self.context.report(Code.SUBSCRIPT_COUNT, node, message, hint)

    def _operation(self, node: tree.Operation) -> Expr:
        operator, operands = node.operator, node.operands
        if product := _taken_from_one(node):
            return self._reduction(product, as_complement=True)
        if operator in COMPARISONS and any(isinstance(part, tree.Text) for part in operands):
            return self._level_comparison(node)
        if operator == "if":
            test = self.condition(operands[0])
            otherwise = INVALID if test == INVALID else negated(test)
            then = self.given(test).number(operands[1])
            arguments = [test, then, self.given(otherwise).number(operands[2])]
        elif operator in ("and", "or", "not"):
            arguments, resolver = [], self
            for operand in operands:
                arguments.append(test := resolver.condition(operand))
                resolver = resolver.given(negated(test) if operator == "or" else test)
        else:
            arguments = [self.number(operand) for operand in operands]
        if operator in COMPARISONS:
            for side, other in zip(operands, arguments[::-1], strict=True):
                if isinstance(side, tree.Name) and (
                    variable := self.scope.variables.get(side.name)
                ):
                    self.context.comparisons.append((node.span, variable, other))
        return self._applied(node, operator, arguments)

    def _applied(self, node: tree.Node, operator: str, arguments: list[Expr]) -> Expr:
        if INVALID in arguments:
            return INVALID
        shown = clip(self.context.source.quote(node.span), 40)
        try:
            return fold(operator, arguments)
        except ZeroDivisionError:
            return self._fail(Code.NOT_FINITE, node, "this divides by zero", "check the divisor")
        except OverflowError:
            hint = "numbers stay under about 1e308 in size"
            return self._fail(Code.NOT_FINITE, node, f"`{shown}` is too large", hint)
        except ArithmeticError:
            hint = _domain_hint(operator)
            return self._fail(Code.NOT_FINITE, node, f"`{shown}` is not a finite real number", hint)

    def _level_comparison(self, node: tree.Operation) -> Expr:
        """`a == "old"` compares positions."""
        name = next((part for part in node.operands if isinstance(part, tree.Name)), None)
        if name is None or name.name not in self.scope.variables:
            return self._applied(node, node.operator, [self.number(part) for part in node.operands])
        variable = self.scope.variables[name.name]
        if variable is None:
            return INVALID
        index, sides = self.context.model.indices[variable.index], []
        for part in node.operands:
            side: Expr = Position(variable)
            if isinstance(part, tree.Text):
                position = subscripts.find_level(self.context, part, part.value, index)
                side = INVALID if position is None else Fraction(position)
            sides.append(side)
        return self._applied(node, node.operator, sides)

    def _call(self, node: tree.Call) -> Expr:
        name, count = node.function.name, len(node.arguments)
        if name in ("first", "last"):
            return self._end_value(node)
        if name == "conv":
            return self._convolution(node)
        if name == "incidence" and self.scope.incidence:
            return self.scope.incidence(self.scope, node)
        if name not in FUNCTIONS:
            return self._unknown_function(node)
        arguments = [self.number(argument) for argument in node.arguments]
        wanted, takes_more = FUNCTIONS[name].arguments, FUNCTIONS[name].takes_more
        if count == wanted or (takes_more and count > wanted):
            return self._applied(node, name, arguments)
        least = "at least " * takes_more
        message = f"`{name}` takes {least}{wanted} argument{'s' * (wanted > 1)}, not {count}"
        comma = re.search(r"(\d+),(\d+)", self.context.source.quote(node.span))
        hint = (
            f"a decimal is written `{comma[1]}.{comma[2]}`"
            if comma
            else f"write `{name}({'a, b' if wanted > 1 else 'x'})`"
        )
        return self._fail(Code.BAD_CALL, node, message, hint)

    def _convolution(self, node: tree.Call) -> Expr:
        match node.arguments:
            case (tree.Name(subscripts=()) as kernel, spread):
                is_known, value = self.context.expect(kernel, "kernel"), self.number(spread)
                if not is_known or value == INVALID:
                    return INVALID
                convolved = Apply("conv", (Ref(kernel.name), value))
                return self._hoisted("conv", node, convolved, (), TRUE)
        message = "`conv` takes the name of a kernel, and what it spreads"
        return self._fail(Code.BAD_CALL, node, message, "write `conv(k, I)`")

    def _end_value(self, node: tree.Call) -> Expr:
        match node.arguments:
            case (tree.Name(subscripts=()) as name,):
                if not self.context.expect(name, "index"):
                    return INVALID
                index = self.context.model.indices[name.name]
                return index.value_at(0 if node.function.name == "first" else len(index) - 1)
        return self._fail(
            Code.BAD_CALL,
            node,
            f"`{node.function.name}` takes the name of an index",
            f"write `{node.function.name}(age)`",
        )

    def _unknown_function(self, node: tree.Call) -> Expr:
        name, place = node.function.name, node.function
        if name == "new":
            message = "`new(...)` must be a whole added term of an equation or an event"
            hint = "take every factor inside the brackets; a flow is marked with `as new`"
            return self._fail(Code.MISPLACED_NEW, node, message, hint)
        if name == "read":
            message = "`read` must be the whole value of an `index`, a `param` or an `input`"
            return self._fail(Code.BAD_READ, node, message, "read into one name, and use that here")
        if name == "incidence":
            message = "`incidence` can only be used in `observe`"
            hint = 'in Python a run has `.incidence("label")`; for a rate, name it with `let`'
            return self._fail(Code.BAD_INCIDENCE, place, message, hint)
        if name in ("laplacian", "laplace", "div", "grad"):
            hint = "movement has statements of its own: `diffuse I with D`, `advect I with v`"
            return self._fail(Code.BAD_CALL, place, f"unknown function `{name}`", hint)
        if name in _REDUCTIONS:
            hint = f"write `{name}(I[a] for a in age)`"
            return self._fail(Code.BAD_CALL, node, f"`{name}` needs a `for` clause", hint)
        if kind := self.context.kind_of(name):
            hint = f"to multiply, write `{name} * (...)`; subscripts go in square brackets"
            return self._fail(
                Code.BAD_CALL, place, f"`{name}` is {KINDS[kind]}, not a function", hint
            )
        hint = unknown_function_hint(name)
        return self._fail(Code.BAD_CALL, place, f"unknown function `{clip(name)}`", hint)

    def _reduction(self, node: tree.Reduction, *, as_complement: bool = False) -> Expr:
        if node.function.name not in _REDUCTIONS:
            return self._fail(
                Code.BAD_CALL,
                node.function,
                "only `sum` and `prod` take a `for` clause",
                "write `sum(I[a] for a in age)`",
            )
        inner = Resolver(self.context, self.scope.nested())
        bound = [subscripts.bind_explicitly(self.context, inner.scope, b) for b in node.bindings]
        guard = inner.condition(node.guard)
        body = inner.given(guard).number(node.body)
        if INVALID in (guard, body) or None in bound:
            return INVALID
        over = tuple(filter(None, bound))
        if node.function.name == "sum":
            return self._hoisted("sum", node, body, over, guard)
        hoist = functools.partial(self._hoisted, "prod", node, over=(), guard=TRUE)
        product = Product(self.context.model, body, over, guard, hoist)
        return product.lowered(as_complement=as_complement)

    def _hoisted(
        self, what: str, node: tree.Node, body: Expr, over: tuple[Variable, ...], guard: Expr
    ) -> Ref:
        if self.scope.guards:  # they will not surround it where it is computed
            body, guard = map(self.context.model.kept_in_range, (body, guard))
        return self.context.helper(f"{self.scope.owner}_{what}", node.span, body, over, guard)


def calendar_day(context: Context, node: tree.Date) -> date | None:
    try:
        return date(node.year, node.month, node.day)
    except ValueError:
        context.report(Code.BAD_DATE, node, "there is no such day", "dates are year-month-day")
        return None


def dealias(context: Context, scope: Scope, node: tree.Name) -> tree.Name:
    """What a `for X in` variable stands for. Bare on both sides, it means all levels."""
    alias = scope.aliases.get(node.name)
    if alias is None:
        return node
    axes = context.axes.get(alias.name, ())
    all_levels = tuple(tree.Name(node.span, axis) for axis in dict.fromkeys(axes))
    return tree.Name(node.span, alias.name, alias.subscripts + node.subscripts or all_levels)


def _taken_from_one(node: tree.Operation) -> tree.Reduction | None:
    """The product in `1 - prod(...)`."""
    match node.operator, node.operands:
        case "+", (tree.Number(value=1), tree.Operation(_, "neg", (tree.Reduction() as taken,))):
            return taken if taken.function.name == "prod" else None
    return None


def _domain_hint(operator: str) -> str:
    if operator not in FUNCTIONS or operator in ("sqrt", "log"):
        return "roots and fractional powers need a number of at least 0, and `log` one above 0"
    (low, high), is_open = FUNCTIONS[operator].domain, FUNCTIONS[operator].diverges
    if math.isfinite(high):
        return f"`{operator}` needs a number {'strictly ' * is_open}between {low:g} and {high:g}"
    return f"`{operator}` needs a number {'above' if is_open else 'of at least'} {low:g}"


def _superscript_hint(name: str) -> str:
    stem = name.rstrip("⁰¹²³⁴⁵⁶⁷⁸⁹")
    power = unicodedata.normalize("NFKC", name[len(stem) :])
    return f"write `{stem}^{power}` for a power" if stem and power else ""
