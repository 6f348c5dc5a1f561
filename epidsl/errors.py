"""Exceptions, diagnostics and near-name hints."""

from __future__ import annotations

import contextlib
import sys
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

from epidsl.codes import Code

_EXCERPT_WIDTH = 120
_MAX_HINT_CANDIDATES = 5000


@dataclass(frozen=True)
class Diagnostic:
    """One error or warning about a place in a file. Lines and columns count from 1."""

    code: str
    message: str
    file: str
    line: int
    column: int
    length: int = 1
    source_line: str = ""
    hint: str = ""

    @property
    def severity(self) -> str:
        return "warning" if self.code.startswith("W") else "error"

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}:{self.column}"
        lines = [f"{place}: {self.severity} {self.code}: {self.message}"]
        if self.source_line.strip():
            lines += [f"    {row}" for row in self._excerpt()]
        if self.hint:
            lines.append(f"  hint: {self.hint}")
        return "\n".join(lines)

    def _excerpt(self) -> tuple[str, str]:
        """The source line, clipped around the place, and the carets that go under it."""
        text, start = self.source_line.rstrip(), self.column - 1
        if len(text) > _EXCERPT_WIDTH:
            left = max(0, start - _EXCERPT_WIDTH // 2)
            right = left + _EXCERPT_WIDTH
            text = "…" * (left > 0) + text[left:right] + "…" * (right < len(text))
            start -= max(left - 1, 0)
        text = "".join(letter if letter.isprintable() else " " for letter in text)
        marked = _display_width(text[start : start + self.length])
        return text, " " * _display_width(text[:start].ljust(start)) + "^" * max(marked, 1)


def _display_width(text: str) -> int:
    return sum(
        2 if unicodedata.east_asian_width(letter) in "WF" else 1
        for letter in text
        if not unicodedata.combining(letter)
    )


class ModelError(Exception):
    """The model file is at fault. `diagnostics` lists every error found in it."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = list(diagnostics)
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class SimulationError(Exception):
    """A run could not go on."""


class AnalysisError(Exception):
    """An analysis has no answer for this model at these values."""


class ModelWarning(UserWarning):
    """Something legal that is probably a slip, or an answer that needs care."""


def warn(message: str) -> None:
    """Issue a `ModelWarning` that points at the user's own call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_globals.get("__name__", "").startswith("epidsl.") or "_SPEC" in frame.f_globals
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ModelWarning, stacklevel=level)


def warn_as(code: Code, message: str, hint: str) -> None:
    """A warning from a run or an analysis, which has no place in the file."""
    warn(f"warning {code}: {message}\n  hint: {hint}")


@contextlib.contextmanager
def one_warning_of_each_kind() -> Iterator[None]:
    """For work on many runs. The first `ModelWarning` with each code is given at the end."""
    first: dict[str, str] = {}

    def keep(message: Warning | str, *_: object, **__: object) -> None:
        if isinstance(message, ModelWarning):
            first.setdefault(str(message).partition(":")[0], str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = keep
        yield
    for text in first.values():
        warn(text)


def clip(text: str, width: int = 80) -> str:
    """Shorten a user's text for a message."""
    return text if len(text) <= width else text[: width - 1] + "…"


def clip_path(path: str, width: int = 80) -> str:
    """A path's end says most."""
    return path if len(path) <= width else "…" + path[1 - width :]


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names joined by commas, cut short when there are many."""
    shown = [clip(str(name), 100) for name in islice(names, most + 1)]
    return ", ".join(shown[:most]) + (", …" if len(shown) > most else "")


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a slip for, if any is close."""
    import difflib

    by_skeleton = {skeleton(other): other for other in islice(known, _MAX_HINT_CANDIDATES)}
    close = difflib.get_close_matches(skeleton(name), by_skeleton, n=1, cutoff=0.65)
    return by_skeleton[close[0]] if close else None


def skeleton(name: str) -> str:
    """A name without its case and accents, and with Greek letters spelt out."""
    letters = []
    for letter in unicodedata.normalize("NFKD", name[:100]):
        title = unicodedata.name(letter, "")
        if not unicodedata.combining(letter):
            letters.append(title.split()[-1] if title.startswith("GREEK") else letter)
    return "".join(letters).casefold()


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that a caller got wrong, with the near name or else the choices."""
    choices = list(known)
    if near := nearest(str(name), choices):
        return f"unknown {kind} {name!r}; did you mean {near!r}?"
    return f"unknown {kind} {name!r}; the model has {listing(choices) or 'none'}"
