"""Cuts a file's tokens into statements, and finds brackets that do not pair."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby

from lark import Token

from epidsl import limits
from epidsl.codes import Code
from epidsl.syntax.builder import span_of
from epidsl.syntax.source import Source

RESERVED_WORDS = frozenset({"if", "then", "else", "and", "or", "not", "for", "in", "where"})

_CLOSERS = {"(": ")", "[": "]"}
_CONTINUING = {
    "COMMA", "EQUAL", "PLUS", "MINUS", "COMPARE", "AND", "OR", "_TIMES", "_OVER", "_POWER",
    "COLON", "AT_SIGN", "_TILDE",
}  # fmt: skip


def is_word(token: Token) -> bool:
    """Whether a token can be a name. Most keywords can."""
    return token.type == "NAME" or (token.isidentifier() and token not in RESERVED_WORDS)


def split_statements(tokens: Iterable[Token], source: Source) -> Iterator[tuple[list[Token], bool]]:
    """Each statement's tokens, and whether its brackets pair up."""
    statement: list[Token] = []
    brackets = _Brackets(source)
    for is_break, group in groupby(tokens, lambda token: token.type == "NEWLINE"):
        if is_break:
            continue
        line = list(group)
        if statement and not _goes_on(statement[-1], line, bool(brackets.open)):
            yield statement, brackets.finish()
            statement = []
        statement += line
        brackets.follow(line)
    if statement:
        yield statement, brackets.finish()


def _goes_on(last: Token, line: list[Token], in_brackets: bool) -> bool:
    """A line that can only be a statement of its own is one, so that its errors are its own."""
    if len(line) > 1 and line[0].type != "NAME" and is_word(line[0]) and is_word(line[1]):
        return False
    if any(token.type in ("_ARROW", "_PRIME", "COLON", "_TILDE") for token in line):
        return False
    return in_brackets or last.type in _CONTINUING


class _Brackets:
    def __init__(self, source: Source) -> None:
        self.open: list[Token] = []
        self._source = source
        self._paired = True

    def follow(self, line: list[Token]) -> None:
        for token in line:
            if token in _CLOSERS:
                self.open.append(token)
                if len(self.open) > limits.BRACKETS:
                    message = f"brackets are nested more than {limits.BRACKETS} deep"
                    self._report(token, message, "name a part with `let`", Code.LIMIT)
            elif token in _CLOSERS.values():
                self._close(token)

    def finish(self) -> bool:
        if self.open:
            self._unclosed(self.open[-1])
        paired, self._paired, self.open = self._paired, True, []
        return paired

    def _close(self, token: Token) -> None:
        if not self.open:
            self._report(token, f"`{token}` closes no bracket", "remove it, or open one before it")
        elif _CLOSERS[opening := self.open.pop()] != token:
            self._unclosed(opening)

    def _unclosed(self, token: Token) -> None:
        self._report(token, f"this `{token}` is never closed", f"add `{_CLOSERS[token]}`")

    def _report(self, token: Token, message: str, hint: str, code: Code = Code.BRACKET) -> None:
        if self._paired:
            self._source.report(code, span_of(token), message, hint)
        self._paired = False
