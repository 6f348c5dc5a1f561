"""Parses a file statement by statement."""

from __future__ import annotations

import dataclasses
import functools
import io
import sys
from collections.abc import Container

import lark
from lark import Lark, Token, UnexpectedToken

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import clip
from epidsl.storage import PACKAGE, bundled, digest, read_cached, source_digest, write_cached
from epidsl.syntax import tree
from epidsl.syntax.builder import TreeBuilder, span_of, spelling
from epidsl.syntax.mistakes import explain_mistake, report_thousands
from epidsl.syntax.source import Source
from epidsl.syntax.statements import is_word, split_statements

# After one of these, a word that could open a statement is a compartment or a label instead.
_AFTER_A_NAME = ("_ARROW", "_PRIME", "COLON", "LSQB", "PLUS")
_LONGEST_NUMBER = 400


@functools.cache
def _lark() -> Lark:
    """Its tables are cached, as building them takes longer than checking a model."""
    grammar = (bundled("grammars") / "epi.lark").read_text(encoding="utf-8")
    versions = lark.__version__, sys.version, source_digest(PACKAGE / "syntax")
    entry = f"parser/{digest(grammar, *versions)}"
    if saved := read_cached(entry):
        return Lark.load(io.BytesIO(saved))
    parser = Lark(
        grammar, parser="lalr", lexer="basic", transformer=TreeBuilder(), postlex=_KeepAll()
    )
    parser.save(stream := io.BytesIO())
    write_cached(entry, stream.getvalue())
    return parser


class _KeepAll:
    """Stops lark from dropping the terminals that no rule uses."""

    always_accept = ("NEWLINE", "STRAY")

    def process(self, stream: object) -> object:
        return stream


def parse(source: Source) -> list[tree.Statement]:
    statements: list[tree.Statement] = []
    for tokens, paired in split_statements(_lark().lex(source.text), source):
        span = span_of(tokens[0]).to(span_of(tokens[-1]))
        parsed = _parse_statement(tokens, source) if paired else None
        if parsed is None:
            statements.append(tree.Broken(span, _names_declared(tokens)))
        else:
            statements.append(dataclasses.replace(parsed, span=span))
    return statements


def _parse_statement(tokens: list[Token], source: Source) -> tree.Statement | None:
    if not all([_is_usable(token, source) for token in tokens if token.type == "NUMBER"]):
        return None
    if report_thousands(source, tokens):
        return None
    parser = _lark().parse_interactive()
    position = 0
    try:
        for position, token in enumerate(tokens):
            if token.type != "NAME" and is_word(token):
                following = tokens[position + 1 : position + 2]
                if not _is_keyword(token, following, parser.choices()):
                    token = token.update(type="NAME")
            parser.feed_token(token)
        position = len(tokens)
        statement: tree.Statement = parser.feed_eof(tokens[-1])
    except UnexpectedToken as error:
        explain_mistake(source, tokens, position, error.expected)
        return None
    if deep := tree.deeper_than(statement, limits.NESTING):
        message = f"operations are nested more than {limits.NESTING:,} deep"
        source.report(
            Code.LIMIT, deep.span, message, "use an `input` for a long schedule, or `let`s"
        )
        return None
    return statement


def _is_keyword(word: Token, following: list[Token], expected: Container[str]) -> bool:
    if word.type not in expected:
        return False
    return not ("NAME" in expected and following and following[0].type in _AFTER_A_NAME)


def _is_usable(number: Token, source: Source) -> bool:
    """Checked before the number is built, since `1e999999999` as a fraction fills the memory."""
    digits, _, exponent = number.lower().replace("−", "-").partition("e")
    if len(number) <= _LONGEST_NUMBER and abs(int(exponent or 0)) <= 2 * _LONGEST_NUMBER:
        size = float(f"{digits}e{exponent or 0}")
        if 0 < size < float("inf") or float(digits) == 0:
            return True
    source.report(
        Code.NOT_FINITE,
        span_of(number),
        f"`{clip(number, 30)}` is outside the range of floating-point numbers",
        "numbers lie between about 1e-308 and 1e308 in size; rescale the model",
    )
    return False


def _names_declared(tokens: list[Token]) -> frozenset[str]:
    """Names not to call unknown elsewhere, since the fault is probably in this statement."""
    is_dynamics = any(token.type in ("_ARROW", "_PRIME") for token in tokens)
    if is_dynamics or tokens[0] in ("at", "when", "observe"):
        return frozenset()
    return frozenset(spelling(token) for token in tokens if is_word(token))
