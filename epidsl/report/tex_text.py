"""Any text in the ASCII that pdflatex sets with Knuth's fonts alone."""

from __future__ import annotations

import re
import unicodedata

from epidsl.report.symbols import GREEK

_MATH = {letter: rf"\{name}" for name, letter in GREEK.items()} | {
    **dict(zip("οΑΒΕΖΗΙΚΜΝΟΡΤΧ", "oABEZHIKMNOPTX", strict=True)),
    **{"ε": r"\varepsilon", "ϵ": r"\epsilon", "φ": r"\varphi", "ϕ": r"\phi", "ς": r"\varsigma"},
    **{"ϑ": r"\vartheta", "−": "-", "⋅": r"\cdot", "·": r"\cdot", "×": r"\times", "∗": r"\ast"},
    **{"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "∈": r"\in", "→": r"\to", "←": r"\gets"},
    **{"∼": r"\sim", "∂": r"\partial", "∞": r"\infty", "⋯": r"\cdots", "∅": r"\emptyset"},
    **{"⌊": r"\lfloor", "⌋": r"\rfloor", "⌈": r"\lceil", "⌉": r"\rceil", "′": r"{}^\prime"},
    **{"±": r"\pm", "≈": r"\approx", "°": r"{}^\circ", "<": "<", ">": ">", "|": "|"},
    **{"{": r"\{", "}": r"\}", "\\": r"\backslash"},
}
_TEXT = {
    **{sign: rf"\{sign}" for sign in "#%&_"},
    **{sign: rf"{{\ttfamily\upshape\char{ord(sign)}}}" for sign in '"^~`'},
    **{"$": r"{\upshape\char36}", "-": "-{}", "[": "{[}", "]": "{]}", "*": "{*}"},
    **{"–": "--{}", "—": "---{}", "…": r"\dots{}", "‘": "{`}", "’": "{'}", "“": "``", "”": "''"},
    **{"ß": r"\ss{}", "æ": r"\ae{}", "Æ": r"\AE{}", "œ": r"\oe{}", "Œ": r"\OE{}", "ø": r"\o{}"},
    **{"Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}", "ı": r"\i{}", "¿": "?`", "¡": "!`"},
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
_MATH_ACCENTS = {
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0303": "tilde",
    "\u0304": "bar",
    "\u0307": "dot",
}
_UNBROKEN = 16


def text(string: str) -> str:
    """A long word may break anywhere."""
    return "".join(
        "\\allowbreak ".join(parts) if len(parts) > _UNBROKEN else "".join(parts)
        for parts in ([*map(_letter, letters(word))] for word in re.split("( )", string))
    )


def math(string: str) -> str:
    """One letter or sign, or several."""
    return "".join(map(_math_letter, letters(string)))


def letters(string: str) -> list[str]:
    """Each with its accents."""
    return re.findall("(?s).[\u0300-\u036f]*", string)


def _math_letter(letter: str) -> str:
    base, *marks = list(letter if letter in _MATH else unicodedata.normalize("NFD", letter))
    if base in _MATH or re.fullmatch(r"[A-Za-z0-9.,+=/()\[\]]", base):
        known = _MATH.get(base, base) + " " * (base in _MATH)
        if not marks:
            return known
        if len(marks) == 1 and marks[0] in _MATH_ACCENTS:
            return rf"\{_MATH_ACCENTS[marks[0]]}{{{known}}}"
    return rf"\text{{\itshape {_letter(letter)}}}"


def _letter(letter: str) -> str:
    if letter in _TEXT:
        return _TEXT[letter]
    if letter in _MATH:
        return rf"\ensuremath{{{_MATH[letter]}}}"
    if len(letter) == 1 and (letter.isspace() or unicodedata.category(letter) in ("Cc", "Cf")):
        return " "
    if letter.isascii():
        return letter
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base in _MATH and len(marks) == 1 and marks[0] in _MATH_ACCENTS:
        return rf"\ensuremath{{{_math_letter(letter)}}}"
    if marks and (base.isascii() or base in _MATH):
        accented = r"\i" if base == "i" and marks[0] < "\u0320" else _letter(base)
        for mark in marks:
            accented = (
                rf"\{_ACCENTS[mark]}{{{accented}}}" if mark in _ACCENTS else accented + _code(mark)
            )
        return accented
    if (plain := unicodedata.normalize("NFKC", letter)) != letter:
        script = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
        kind = unicodedata.decomposition(letter[0]).partition(" ")[0]
        return f"{script.get(kind, '')}{{{text(plain)}}}"
    return "".join(map(_code, letter))


def _code(letter: str) -> str:
    """A box with the code point, as browsers show for a letter that they have no font for."""
    digits = f"{ord(letter):04X}"
    return rf"\codepoint{{{digits[: len(digits) // 2]}}}{{{digits[len(digits) // 2 :]}}}"
