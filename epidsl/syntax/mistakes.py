"""Turns the parser's "unexpected token" into what the author probably did, and its cure."""

from __future__ import annotations

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

from lark import Token

from epidsl.codes import Code
from epidsl.errors import clip, nearest
from epidsl.syntax.builder import span_of
from epidsl.syntax.source import Source, Span
from epidsl.syntax.statements import RESERVED_WORDS, is_word

_FORMS = {
    "model": 'model sir "A title"',
    "time": "time 0 to 100 step 1",
    "const": "const n = 5",
    "index": 'index age = ["young", "old"]` or `index strain = 1 to 3',
    "param": "param beta = 0.3, gamma = 1/7",
    "compartment": "compartment S, I, R",
    "infected": "infected E, I",
    "init": "init S = 990, I = 10",
    "let": "let N = S + I + R",
    "disease_free": "disease_free S = 1000",
    "input": 'input rain = read("rain.csv", "mm") linear',
    "at": "at 30 every 365: S = 0.8 * S, V = V + 0.2 * S",
    "when": "when I > 100: beta = 0.1",
    "migrate": "migrate S, I from i to j in town at rate",
    "space": "space x = -100 to 100 cells 1024 closed",
    "kernel": "kernel k(z) = exp(-abs(z)) / 2",
    "diffuse": "diffuse S, I with D",
    "advect": "advect S, I with v",
    "observe": "observe cases ~ poisson(incidence(infection))",
}
_FLOW_FORM = "label: S -> I @ rate"
_EQUATION_FORM = "S' = -beta * S * I"
_EDGES = ("closed", "open", "absorbing", "periodic")
_STRAY_HINTS = {
    ";": "write one statement a line",
    "%": "write a share such as 0.05, or mod(a, b) for a remainder",
    "&": "write `and`",
    "|": "write `or`, or abs(x) for a size",
    "!": "write `not`, or `!=`",
    "{": "use round brackets to group, and square ones for subscripts",
    "\\": "a statement goes on to the next line after an operator or a comma, or inside brackets",
    "√": "write sqrt(x)",
}
_EXPECTED = {
    "_ARROW": "`->`", "AT": "`at`", "EQUAL": "`=`", "THEN": "`then`", "ELSE": "`else`",
    "TO": "`to`", "FROM": "`from`", "IN": "`in`", "NEW": "`new`", "TRANSFER": "`transfer`",
    "AT_SIGN": "`@` and a rate", "CELLS": "`cells`", "WITH": "`with`", "_TILDE": "`~`",
}  # fmt: skip


class _Mistake(NamedTuple):
    code: Code
    span: Span
    message: str
    hint: str


@dataclass
class _Failure:
    """The parser stopped before `tokens[position]`, which may be the end of the statement."""

    tokens: list[Token]
    position: int
    expected: Collection[str]

    @property
    def found(self) -> Token | None:
        return self.tokens[self.position] if self.position < len(self.tokens) else None

    def has(self, kind: str) -> bool:
        return any(token.type == kind for token in self.tokens)


def explain_mistake(
    source: Source, tokens: list[Token], position: int, expected: Collection[str]
) -> None:
    failure = _Failure(tokens, position, expected)
    for recognise in _RECOGNISERS:
        if mistake := recognise(failure):
            source.report(*mistake)
            return
    source.report(*_unexpected(failure))


def _every_alone(failure: _Failure) -> _Mistake | None:
    first = failure.tokens[0]
    if failure.position != 1 or first != "every" or not failure.has("COLON"):
        return None
    message = "a repeated event needs its first time"
    return _Mistake(Code.SYNTAX, span_of(first), message, "write `at 30 every 365: ...`")


def _unknown_edge(failure: _Failure) -> _Mistake | None:
    found = failure.found
    if found is None or not is_word(found) or failure.tokens[0] != "space":
        return None
    if not failure.has("CELLS") or found is not failure.tokens[-1]:
        return None
    near = nearest(found, _EDGES)
    hint = f"did you mean `{near}`?" if near else f"the kinds are {', '.join(_EDGES)}"
    return _Mistake(Code.BAD_SPACE, span_of(found), f"`{clip(found)}` is no kind of edge", hint)


def _stray(failure: _Failure) -> _Mistake | None:
    found = failure.found
    if found is None or found.type != "STRAY":
        return None
    if found in '"“”„‘':
        return _Mistake(Code.SYNTAX, span_of(found), "this quote is never closed", 'add `"`')
    shown = f"`{found}`" if found.isascii() and found.isprintable() else _describe(found)
    hint = _STRAY_HINTS.get(found, "remove it; a comment starts with `#`")
    return _Mistake(Code.SYNTAX, span_of(found), f"the character {shown} has no meaning here", hint)


def _describe(character: str) -> str:
    return f"U+{ord(character):04X} ({unicodedata.name(character, 'unnamed').lower()})"


def _decimal_comma(failure: _Failure) -> _Mistake | None:
    starts = range(max(failure.position - 3, 0), failure.position)
    return next(filter(None, (_comma_in_number(failure.tokens, k) for k in starts)), None)


def report_thousands(source: Source, tokens: list[Token]) -> bool:
    """In a list, `1,000` and `0,05` would parse, as two numbers."""
    for position, token in enumerate(tokens[2:]):
        is_padded = (
            token.type == "NUMBER" and len(token) > 1 and token[0] == "0" and token.isdigit()
        )
        if is_padded and (mistake := _comma_in_number(tokens, position)):
            source.report(*mistake)
            return True
    return False


def _comma_in_number(tokens: list[Token], start: int) -> _Mistake | None:
    match tokens[start : start + 3]:
        case [Token("NUMBER") as whole, Token("COMMA") as comma, Token("NUMBER") as part] if (
            whole.end_pos == comma.start_pos and comma.end_pos == part.start_pos
        ):
            hint = f"write `{clip(whole, 20)}.{clip(part, 20)}`"
            if len(part) == 3 and not whole.startswith("0"):
                hint += f", or `{clip(whole, 20)}{part}` if the comma marks thousands"
            span = span_of(whole).to(span_of(part))
            return _Mistake(Code.DECIMAL_COMMA, span, "a number cannot hold a comma", hint)
    return None


def _reserved(failure: _Failure) -> _Mistake | None:
    found = failure.found
    if found in RESERVED_WORDS and "NAME" in failure.expected and "LPAR" not in failure.expected:
        assert found is not None
        if failure.position == 0:
            hint = "a statement goes on to the next line only inside brackets or after an operator"
            return _Mistake(
                Code.SYNTAX, span_of(found), f"a line cannot start with `{found}`", hint
            )
        message = f"`{found}` is a reserved word"
        return _Mistake(Code.RESERVED, span_of(found), message, "choose another name")
    return None


def _unknown_statement(failure: _Failure) -> _Mistake | None:
    first, found = failure.tokens[0], failure.found
    if failure.position == 0 and first.type in ("PLUS", "MINUS", "_TIMES", "_OVER", "AT_SIGN"):
        hint = f"to go on from the line above, move `{first}` to the end of that line"
        return _Mistake(Code.SYNTAX, span_of(first), f"a line cannot start with `{first}`", hint)
    if first.type != "NAME" or failure.has("_ARROW") or failure.has("AT_SIGN"):
        return None
    if failure.position == 1 and found is not None and found.type == "_OVER":
        hint = f"write `{first.removeprefix('d')}' = ...`"
        return _Mistake(Code.SYNTAX, span_of(first), "a derivative is written with a prime", hint)
    if found == "=" and "_PRIME" in failure.expected:
        hint = f"start it with `param`, `let` or `init`, or write `{first}' =` for an equation"
        return _Mistake(Code.SYNTAX, span_of(first), f"this does not say what `{first}` is", hint)
    if failure.position == 1 and found is not None and (is_word(found) or found.type == "NUMBER"):
        near = nearest(first, _FORMS) or nearest(first[:5], _FORMS)
        hint = f"did you mean `{near}`?" if near else f"statements start with {', '.join(_FORMS)}"
        return _Mistake(Code.SYNTAX, span_of(first), f"unknown statement `{clip(first)}`", hint)
    return None


def _missing_operator(failure: _Failure) -> _Mistake | None:
    found = failure.found
    if found is None or "_POWER" not in failure.expected or "_TIMES" not in failure.expected:
        return None
    before = failure.tokens[failure.position - 1]
    if not (is_word(found) or found.type in ("NUMBER", "LPAR")) or _is_target(failure):
        return None
    left, right = clip(before, 30), clip(found, 30)
    following = failure.tokens[failure.position + 1 : failure.position + 2]
    if following == ["="]:
        opens_event = failure.tokens[0] in ("at", "when") and not failure.has("COLON")
        name, sign = ("colon", ":") if opens_event else ("comma", ",")
        message, hint = f"a {name} is missing before `{right}`", f"write `{left}{sign} {right}`"
        return _Mistake(Code.SYNTAX, span_of(found), message, hint)
    hint = f"to multiply, write `{left} * {right}`"
    if before.type == found.type == "NUMBER":
        hint += "; a number holds no spaces and at most one point"
    message = f"an operator is missing between `{left}` and `{right}`"
    return _Mistake(Code.MISSING_OPERATOR, span_of(found), message, hint)


def _is_target(failure: _Failure) -> bool:
    """Whether the parser stopped outside any expression, where the same tokens may follow."""
    opened = {"EQUAL", "AT_SIGN", "AT", "WHEN", "TIME", "LSQB", "_TILDE"}
    return not any(token.type in opened for token in failure.tokens[: failure.position])


def _single_equals(failure: _Failure) -> _Mistake | None:
    found = failure.found
    before = {token.type for token in failure.tokens[: failure.position]}
    is_in_test = before & {"IF", "WHERE"} or ("WHEN" in before and "COLON" not in before)
    if found is not None and found == "=" and is_in_test:
        return _Mistake(Code.SYNTAX, span_of(found), "`=` does not compare", "write `==`")
    return None


def _single_quotes(failure: _Failure) -> _Mistake | None:
    found = failure.found
    if found is not None and found.type == "_PRIME" and "STRING" in failure.expected:
        return _Mistake(Code.SYNTAX, span_of(found), "text goes in double quotes", 'write "..."')
    return None


def _unexpected(failure: _Failure) -> _Mistake:
    tokens, found, expected = failure.tokens, failure.found, failure.expected
    if found is None:
        span, message = span_of(tokens[-1]), f"the statement ends early, after `{clip(tokens[-1])}`"
    else:
        span, message = span_of(found), f"unexpected `{clip(found)}`"
    if failure.has("_ARROW"):
        expected = set(expected) - {"_ARROW"}
    if "LPAR" in expected and "NUMBER" in expected:
        message += "; expected a value"
    elif len(wanted := [text for kind, text in _EXPECTED.items() if kind in expected]) in (1, 2):
        message += f"; expected {' or '.join(wanted)}"
    elif "NAME" in expected:
        message += "; expected a name"
    if failure.has("MIGRATE"):
        form = _FORMS["migrate"]
    elif failure.has("_ARROW") or failure.has("AT_SIGN") or tokens[0] not in _FORMS:
        form = _EQUATION_FORM if failure.has("_PRIME") else _FLOW_FORM
    else:
        form = _FORMS[tokens[0]]
    return _Mistake(Code.SYNTAX, span, message, f"the form is `{form}`")


_RECOGNISERS = (
    _every_alone,
    _unknown_edge,
    _stray,
    _decimal_comma,
    _reserved,
    _unknown_statement,
    _missing_operator,
    _single_equals,
    _single_quotes,
)
