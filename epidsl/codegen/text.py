"""Python text: literals in which a user's words stay words, and lines cut to a readable width."""

from __future__ import annotations

import base64
import math
import re
from fractions import Fraction

WIDTH = 100
INDENT = "    "

_BATCH = 100
_BREAKS = (r" (?=if |else )", r" (?=or |and )", r"(?<=,) ", r" (?=[-+] )", r" (?=[*/] )")


def printable(text: str) -> str:
    """One line that is safe in a comment."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def in_triple_quotes(text: str) -> str:
    """What to put between triple quotes to get exactly this text."""
    escaped = "".join(
        letter
        if letter == "\n" or (letter.isprintable() and letter != "\\")
        else repr(letter)[1:-1]
        for letter in text
    )
    return re.sub(r'"(?=""|"?\Z)', r'\\"', escaped)


def number(value: Fraction) -> str:
    """Small whole numbers stay whole; the rest are floats, so no integer can overflow."""
    if value.denominator == 1 and abs(value) < 1000:
        return str(value)
    try:
        return repr(float(value))
    except OverflowError:
        return "inf" if value > 0 else "-inf"


def literal(value: object, indent: str = "", used: int = 0) -> str:
    """Plain data as Python text, on several lines where one would be too long."""
    if isinstance(value, bytes):
        return f'"""\n{base64.encodebytes(value).decode()}"""'
    if isinstance(value, str):
        plain = value.isprintable() and '"' not in value and "\\" not in value
        return f'"{value}"' if plain else repr(value)
    if isinstance(value, float) and not math.isfinite(value):
        return f'float("{value}")'
    inner = indent + INDENT
    if isinstance(value, dict):
        keys = [f"{literal(key)}: " for key in value]
        items = [
            key + literal(v, inner, len(key)) for key, v in zip(keys, value.values(), strict=True)
        ]
        opening, closing = "{", "}"
    elif isinstance(value, tuple):
        items, opening, closing = [literal(item, inner) for item in value], "(", ")"
    else:
        return repr(value)
    line = opening + ", ".join(items) + "," * (len(items) == 1 and opening == "(") + closing
    if len(indent) + used + len(line) < WIDTH and "\n" not in line:
        return line
    rows = [f"{item}," for item in items]
    if isinstance(value, tuple) and not isinstance(value[0], dict | tuple):
        rows = _filled(rows, WIDTH - len(inner))
    return "\n".join([opening, *(inner + row for row in rows), indent + closing])


def _filled(pieces: list[str], width: int) -> list[str]:
    rows = [pieces[0]]
    for piece in pieces[1:]:
        if len(rows[-1]) + 1 + len(piece) <= width:
            rows[-1] += f" {piece}"
        else:
            rows.append(piece)
    return rows


def wrapped(statement: str, indent: str) -> list[str]:
    """A statement of a kernel, which holds no string, on as many lines as it needs."""
    if len(indent + statement) <= WIDTH or statement.startswith("#"):
        return [indent + statement]
    if parts := re.fullmatch(r"(if )(.*)(:)|([^=]+? [-+]?= )(.*)()", statement):
        head, value, tail = (part for part in parts.groups() if part is not None)
        return [f"{indent}{head}(", *_cut(value, indent + INDENT), f"{indent}){tail}"]
    return _opened(statement, indent)


def _cut(text: str, indent: str) -> list[str]:
    """An expression inside brackets, cut at its loosest operators."""
    if len(indent + text) <= WIDTH or len(indent) > WIDTH // 2:
        return [indent + text]
    outer = _masked(text)
    for pattern in _BREAKS:
        if cuts := [match.start() for match in re.finditer(pattern, outer)]:
            pieces = [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]
            rows = _filled(pieces, WIDTH - len(indent))
            return [line for row in rows for line in _cut_further(row, indent, pattern)]
    return _opened(text, indent)


def _cut_further(row: str, indent: str, pattern: str) -> list[str]:
    return [indent + row] if re.search(pattern, _masked(row)) else _cut(row, indent)


def _opened(text: str, indent: str) -> list[str]:
    """Put the longest bracketed part on lines of its own."""
    inside = max(re.finditer("\0+", _masked(text)), key=lambda match: len(match[0]), default=None)
    if inside is None:
        return [indent + text]
    body = _cut(text[inside.start() : inside.end()], indent + INDENT)
    return [indent + text[: inside.start()], *body, indent + text[inside.end() :]]


def _masked(text: str) -> str:
    """The text with all that is inside brackets blanked out."""
    depth, letters = 0, []
    for letter in text:
        depth -= letter in ")]"
        letters.append("\0" if depth > 0 else letter)
        depth += letter in "(["
    return "".join(letters)


def in_batches(terms: list[str]) -> list[str]:
    """Signed terms, bracketed by the hundred: Python cannot compile a sum of thousands."""
    if len(terms) <= _BATCH:
        return terms
    batches = (" ".join(terms[k : k + _BATCH]) for k in range(0, len(terms), _BATCH))
    return in_batches([f"+ ({batch.removeprefix('+ ')})" for batch in batches])
