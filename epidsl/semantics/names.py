"""The file's one name space, and what is fixed at compile time: constants, indices and times."""

from __future__ import annotations

import graphlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import unknown_name
from epidsl.semantics.arithmetic import approximate
from epidsl.semantics.context import KINDS, Context, Declared, Scope
from epidsl.semantics.expressions import Resolver, calendar_day
from epidsl.semantics.model import Index
from epidsl.semantics.reading import is_read, read_index
from epidsl.semantics.subscripts import BUILT_IN
from epidsl.syntax import tree
from epidsl.syntax.builder import spelling

_SET_LATER = ("param", "let", "input", "compartment", "space", "kernel")


def items_of(statements: Sequence[tree.Statement], *keywords: str) -> Iterator[tree.Item]:
    for statement in statements:
        if isinstance(statement, tree.Declaration) and statement.keyword in keywords:
            yield from statement.items


def definitions(
    context: Context, statements: Sequence[tree.Statement], *keywords: str
) -> list[tree.Item]:
    """The items that declare a name, without those that `declare_names` refused."""
    return [item for item in items_of(statements, *keywords) if declares(context, item.target)]


def declares(context: Context, name: tree.Name) -> bool:
    return name.name in context.declared and context.declared[name.name].span == name.span


def declare_names(context: Context, statements: Sequence[tree.Statement]) -> None:
    for statement in statements:
        match statement:
            case tree.Declaration(keyword=keyword, items=items) if keyword in KINDS:
                for item in items:
                    _declare(context, item.target, keyword)
            case tree.Index(name=name):
                _declare(context, name, "index")
            case tree.Space(name=name):
                _declare(context, name, "space")
            case tree.Kernel(name=name):
                _declare(context, name, "kernel")
            case tree.Broken(names=names):
                context.excused |= names
    for statement in statements:
        label = statement.label if isinstance(statement, tree.Flow | tree.Migration) else None
        if label and context.kind_of(label.name) != "label":
            _declare(context, label, "label")


def _declare(context: Context, name: tree.Name, kind: str) -> None:
    if name.name in BUILT_IN:
        meaning = "time" if name.name == "t" else "3.14159…"
        message = f"`{name.name}` is reserved for {meaning}"
        context.report(
            Code.RESERVED, name, message, f"choose another name, such as `{name.name}_0`"
        )
    elif earlier := context.kind_of(name.name):
        message = f"`{name.name}` is already {KINDS[earlier]}"
        context.report(Code.DUPLICATE, name, message, context.where_declared(name.name))
    else:
        context.declared[name.name] = Declared(kind, name.span)


def in_order_of_use(context: Context, uses: dict[str, list[str]]) -> list[str]:
    """Names in their own order, but each after those that it uses. Cycles are reported."""
    uses = {name: [other for other in used if other in uses] for name, used in uses.items()}
    while True:
        try:
            graphlib.TopologicalSorter(uses).prepare()
        except graphlib.CycleError as error:
            cycle = error.args[1][:0:-1]
            _report_cycle(context, [name for name in cycle if name in context.declared])
            uses.update({name: [] for name in cycle})
        else:
            break
    ordered: dict[str, None] = {}
    pending = list(reversed(uses))
    while pending:
        if waiting := [other for other in uses[pending[-1]] if other not in ordered]:
            pending += reversed(waiting)
        else:
            ordered[pending.pop()] = None
    return list(ordered)


def _report_cycle(context: Context, cycle: list[str]) -> None:
    start = cycle.index(min(cycle, key=lambda name: context.declared[name].span))
    path = [*cycle[start:], *cycle[: start + 1]]
    hint = " uses ".join(path if len(path) < 9 else [*path[:6], "…", path[-1]])
    span = context.declared[path[0]].span
    context.source.report(Code.CYCLE, span, f"`{path[0]}` is defined in terms of itself", hint)


def fix_constants(
    context: Context, statements: Sequence[tree.Statement], overrides: Mapping[str, int]
) -> None:
    """Work out constants and indices, which may use one another."""
    nodes: dict[str, tree.Item | tree.Index] = {
        item.target.name: item for item in definitions(context, statements, "const")
    }
    overrides = {spelling(name): value for name, value in overrides.items()}
    for name in overrides:
        if name not in nodes and name not in context.excused:
            raise ValueError(unknown_name("const", name, nodes))
    for statement in statements:
        if isinstance(statement, tree.Index) and declares(context, statement.name):
            nodes[statement.name.name] = statement
    uses = {
        name: [part.name for part in tree.walk(node) if isinstance(part, tree.Name)][1:]
        for name, node in nodes.items()
    }
    for name in in_order_of_use(context, uses):
        node = nodes[name]
        if isinstance(node, tree.Index):
            if index := _index(context, node):
                context.model.indices[name] = index
        elif node.target.subscripts:
            hint = "use `param` for a value with an index"
            context.report(Code.SUBSCRIPT_COUNT, node.target, "a `const` has no index", hint)
        elif node.value and (value := fixed_integer(context, node.value, "a `const`")) is not None:
            context.model.constants[name] = overrides.get(name, value)


def fixed_number(context: Context, node: tree.Expression, what: str) -> Fraction | None:
    """The value of an expression of numbers and constants."""
    for part in tree.walk(node):
        if isinstance(part, tree.Name) and context.kind_of(part.name) in _SET_LATER:
            kind = KINDS[context.declared[part.name].kind]
            message = f"{what} is fixed at compile time, but `{part.name}` is {kind}"
            context.report(Code.NOT_CONSTANT, part, message, "use a number or a `const`")
            return None
    resolver = Resolver(context, Scope())
    value = resolver.number(node)
    if not isinstance(value, Fraction) and (rough := approximate(value)) is not None:
        return Fraction(rough)
    return resolver.constant(node, what)


def fixed_integer(context: Context, node: tree.Expression, what: str) -> int | None:
    value = fixed_number(context, node, what)
    if value is not None and value.denominator != 1:
        hint = "use `param` for other numbers, or round with floor()"
        context.report(Code.NOT_CONSTANT, node, f"{what} must be a whole number", hint)
        return None
    return None if value is None else int(value)


def _index(context: Context, node: tree.Index) -> Index | None:
    name = node.name.name
    if node.last is None and is_read(node.levels):
        return read_index(context, name, node.levels)
    levels = _levels(context, node)
    return Index(name, levels, not isinstance(levels[0], str)) if levels else None


def _levels(
    context: Context, node: tree.Index
) -> range | tuple[str, ...] | tuple[Fraction, ...] | None:
    name = node.name.name
    if node.last is not None:
        first, last = (
            fixed_integer(context, end, "an index's end") for end in (node.levels, node.last)
        )
        if first is None or last is None:
            return None
        if last < first:
            context.report(
                Code.BAD_INDEX,
                node.last,
                f"`{name}` has no levels from {first} to {last}",
                "put the lower end first",
            )
        elif max(abs(first), abs(last)) > 10**12:
            context.report(
                Code.BAD_INDEX,
                node.last,
                f"the ends of `{name}` are too large",
                "keep them under 1e12",
            )
            return None
        return range(first, last + 1)
    if not isinstance(node.levels, tree.Listed) or not node.levels.items:
        hint = f'write `index {name} = 1 to 3` or `index {name} = ["a", "b"]`'
        context.report(Code.BAD_INDEX, node.levels, "an index is a range or a list of levels", hint)
        return None
    return _listed_levels(context, node.levels.items)


def _listed_levels(
    context: Context, items: tuple[tree.Expression, ...]
) -> tuple[str, ...] | tuple[Fraction, ...] | None:
    errors = context.source.error_count
    texts = tuple(item.value for item in items if isinstance(item, tree.Text))
    numbers: list[Fraction] = []
    for item in items:
        if isinstance(item, tree.Name) and item.name not in context.declared:
            context.report(Code.BAD_INDEX, item, "a level needs quotes", f'write "{item.name}"')
        elif texts and not isinstance(item, tree.Text):
            message = "the levels of an index are all text or all numbers"
            context.report(Code.BAD_INDEX, item, message, "put this one in quotes")
        elif not texts:
            numbers.append(fixed_number(context, item, "a level") or Fraction(0))
    if context.source.error_count > errors:
        return None
    values = tuple(numbers)
    levels, seen = texts or values, Counter[object]()
    for item, level in zip(items, levels, strict=True):
        seen[level] += 1
        if seen[level] == 2:
            context.report(Code.BAD_INDEX, item, "this level is listed twice", "remove one")
    return levels


def fix_start_date(context: Context, statements: Sequence[tree.Statement]) -> None:
    first = next((statement for statement in statements if isinstance(statement, tree.Time)), None)
    if first and isinstance(first.start, tree.Date):
        context.model.start_date = calendar_day(context, first.start)
        context.excused.add("time")


def fix_heading_and_time(context: Context, statements: Sequence[tree.Statement]) -> None:
    headings = [statement for statement in statements if isinstance(statement, tree.Heading)]
    times = [statement for statement in statements if isinstance(statement, tree.Time)]
    for keyword, found in (("model", headings), ("time", times)):
        for repeat in found[1:]:
            hint = f"the first is on line {context.source.line_of(found[0].span)}"
            context.report(Code.DUPLICATE, repeat, f"a file has one `{keyword}` line", hint)
    if headings:
        context.model.name, context.model.title = headings[0].name, headings[0].title
    if times:
        _fix_time(context, times[0])


def _fix_time(context: Context, node: tree.Time) -> None:
    start, end = (fixed_number(context, part, "a time") for part in (node.start, node.end))
    step = Fraction(1) if node.step is None else fixed_number(context, node.step, "a step")
    if start is None or end is None or step is None:
        return
    if end <= start:
        context.report(
            Code.BAD_TIME, node.end, "the last time must come after the first", "runs go forward"
        )
    elif step <= 0:
        context.report(
            Code.BAD_TIME, node.step or node, "the step must be positive", "it is 1 if left out"
        )
    elif (end - start) / step >= limits.TIMES:
        message = f"this asks for more than {limits.TIMES:,} output times"
        context.report(Code.LIMIT, node, message, "give it a longer `step`")
    else:
        context.model.time = (start, end, step)
