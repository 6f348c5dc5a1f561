"""A model's text, and the diagnostics gathered about it."""

from __future__ import annotations

import bisect
import re
from dataclasses import replace
from typing import NamedTuple

from epidsl import limits
from epidsl.codes import Code
from epidsl.errors import Diagnostic, ModelError, clip


class Span(NamedTuple):
    start: int
    end: int

    def to(self, other: Span) -> Span:
        return Span(self.start, other.end)


class Source:
    def __init__(self, text: str, file: str) -> None:
        self.text = re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text.removeprefix("\ufeff"))
        self.file = file
        self._lines = self.text.split("\n")
        self._line_starts = [0, *(match.end() for match in re.finditer("\n", self.text))]
        self._found: dict[tuple[Code, int, str], Diagnostic] = {}
        self.error_count = 0
        """Counts repeats too, so a step can tell whether it met an error."""

    def line_of(self, span: Span) -> int:
        return bisect.bisect_right(self._line_starts, span.start)

    def quote(self, span: Span, width: int = 200) -> str:
        """The text at a span, on one line, without comments, and clipped."""
        text = self.text[span.start : span.end]
        if "\n" in text:
            text = re.sub(r'("[^"\n]*")|#.*', lambda match: match[1] or "", text)
        return clip(" ".join(text.split()), width)

    def report(self, code: Code, span: Span, message: str, hint: str = "") -> None:
        line = self.line_of(span)
        column = span.start - self._line_starts[line - 1] + 1
        length = span.end - span.start
        diagnostic = Diagnostic(
            code.value, message, self.file, line, column, length, self._lines[line - 1], hint
        )
        self.error_count += diagnostic.severity == "error"
        self._found.setdefault((code, span.start, message), diagnostic)
        if diagnostic.severity == "error" and len(self._found) > limits.ERRORS:
            message = f"there are more than {limits.ERRORS} errors"
            self._found[code, span.start, diagnostic.message] = replace(
                diagnostic,
                code=Code.LIMIT.value,
                message=message,
                hint="mend these, and check again",
            )
            self.stop_on_errors()

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return sorted(self._found.values(), key=lambda found: (found.line, found.column))

    def stop_on_errors(self) -> None:
        if self.error_count:
            raise ModelError(found for found in self.diagnostics if found.severity == "error")
