"""Lays out the `.epi` file for an SBML model, and checks that it compiles."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from epidsl.compiler import check_model
from epidsl.errors import ModelError, clip
from epidsl.sbml.document import notes_of, open_document
from epidsl.sbml.events import Line, event_lines, read_events
from epidsl.sbml.formulas import ZERO, as_id, names_behind
from epidsl.sbml.marks import annotated, seal
from epidsl.sbml.notation import cancelled, one_line, quoted
from epidsl.sbml.reactions import Reaction, read_reactions
from epidsl.sbml.suggestion import likely_infected
from epidsl.sbml.symbols import RESERVED, Symbols
from epidsl.semantics.expr import Expr
from epidsl.semantics.files import DataFiles
from epidsl.semantics.model import Model
from epidsl.semantics.notation import written, written_as_sum

_WIDTH = 100
_LONGEST_NOTES = 2000


def imported(path: Path) -> str:
    document = open_document(path)  # it owns every element, so it must outlive them
    symbols = Symbols(document.getModel())
    events = read_events(symbols)
    reactions = read_reactions(symbols)
    symbols.freeze_initial_values()
    page = _Page(symbols, reactions, event_lines(symbols, events))

    infected = annotated(symbols.model, "infected").split()
    if infected and set(infected) <= symbols.name_of.keys():
        body = page.text(
            path, [f"infected {', '.join(map(symbols.name_of.__getitem__, infected))}"]
        )
        _checked(body)
    else:
        guess = likely_infected(_checked(page.text(path, [])))
        advice = "SBML does not say who is infected. For R0, check this guess and remove its `#`."
        if not guess:
            advice = "SBML does not say who is infected. For R0, name them here and remove the `#`."
        body = page.text(path, [f"# {advice}", f"# infected {', '.join(guess) or '...'}"])
    return f"# {seal(body)}\n{body}"


def _checked(text: str) -> Model:
    try:
        return check_model(text.encode(), "<import>", {}, DataFiles(Path()))[0]
    except ModelError as error:
        first = next(found for found in error.diagnostics if found.severity == "error")
        line = text.split("\n")[first.line - 1]
        raise ValueError(f"{first.message}, in `{clip(line, 160)}`") from None


def _comment(text: str, mark: str = "# ") -> list[str]:
    return textwrap.wrap(one_line(text), _WIDTH, initial_indent=mark, subsequent_indent=mark)


class _Page:
    def __init__(self, symbols: Symbols, reactions: list[Reaction], events: list[Line]) -> None:
        self._symbols, self._reactions, self._events = symbols, reactions, events
        self._model = symbols.model
        self._sizes = {symbols.name_of[c.getId()] for c in self._model.getListOfCompartments()}
        if not symbols.states:
            name = symbols.names.fresh("nothing")
            symbols.states[name], symbols.descriptions[name] = ZERO, "a model needs a compartment"
        # A size that nothing uses is only an output: as a parameter it would draw a warning.
        for name in sorted(self._sizes & symbols.params.keys() - self._used()):
            symbols.lets[name] = symbols.params.pop(name)

    def _used(self) -> set[str]:
        symbols = self._symbols
        tables = [symbols.params, symbols.states, symbols.lets, symbols.equations]
        tables += [event.values for event in self._events]
        formulas = [formula for table in tables for formula in table.values()]
        formulas += [reaction.rate for reaction in self._reactions]
        formulas += [event.trigger for event in self._events]
        used = names_behind((cancelled(formula, self._sizes) for formula in formulas), {})
        return used | symbols.set_by_events

    def text(self, path: Path, infected: list[str]) -> str:
        symbols = self._symbols
        starts = {name: value for name, value in symbols.states.items() if value != 0}
        unused = ", ".join(symbols.without_value)
        sections = [
            self._heading(path),
            _comment(clip(one_line(notes_of(self._model)), _LONGEST_NOTES), "# > "),
            self._definitions("param", symbols.params),
            _comment(f"These have no value, and nothing uses them: {unused}") if unused else [],
            [f"compartment {name}{self._described(name)}" for name in symbols.states],
            infected,
            [f"init {name} = {self._formula(value)}" for name, value in starts.items()],
            self._definitions("let", symbols.lets),
            [line for reaction in self._reactions for line in self._flow(reaction)],
            [f"{name}' = {self._formula(rate)}" for name, rate in symbols.equations.items()],
            [line for event in self._events for line in self._event(event)],
        ]
        return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"

    def _heading(self, path: Path) -> list[str]:
        name = self._model.getId() or as_id(path.stem)
        span = annotated(self._model, "time")
        if not re.fullmatch(r"0 to [0-9.e+/-]+ step [0-9.e+/-]+", span):
            span = "0 to 100  # SBML does not say how long to run"
        return [
            *_comment(f"From {path.name}. Each species is its amount, and no unit is converted."),
            f"model {name}{'_' * (name in RESERVED)}{quoted(self._model.getName())}",
            f"time {span.removesuffix(' step 1')}",
        ]

    def _formula(self, expr: Expr) -> str:
        expr = cancelled(expr, self._sizes)
        for name in sorted(names_behind([expr], {}) & self._symbols.without_value.keys()):
            raise ValueError(f"`{name}` has no finite value ({self._symbols.without_value[name]})")
        return written(expr)

    def _described(self, name: str) -> str:
        return quoted(self._symbols.descriptions.get(name, ""))

    def _definitions(self, keyword: str, values: dict[str, Expr]) -> list[str]:
        return [
            f"{keyword} {name} = {self._formula(value)}{self._described(name)}"
            for name, value in values.items()
        ]

    def _flow(self, reaction: Reaction) -> Iterator[str]:
        def side(weights: Counter[str]) -> str:
            return " + ".join(name if n == 1 else f"{n} {name}" for name, n in weights.items())

        if reaction.title.replace(" ", "_") != reaction.label:
            yield from _comment(quoted(reaction.title))
        if not (reaction.sources or reaction.targets):
            yield f"# {reaction.label} moves no species in whole numbers."
            return
        arrow = f"{side(reaction.sources)} -> {side(reaction.targets)}".strip()
        role = f" as {reaction.role}" if reaction.role else ""
        yield f"{reaction.label}: {arrow} @ {self._formula(reaction.rate)}{role}"

    def _event(self, event: Line) -> Iterator[str]:
        yield from _comment(event.title)
        trigger = self._formula(event.trigger)
        if event.keyword == "at":
            trigger = written_as_sum(event.trigger)
        items = [f"{name} = {self._formula(value)}" for name, value in event.values.items()]
        yield f"{event.keyword} {trigger}: {', '.join(items)}"
