"""Messages for a person. They go to standard error, in colour on a terminal."""

from __future__ import annotations

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field

from epidsl.errors import AnalysisError, ModelError, ModelWarning, SimulationError

_STYLES = {
    r"(?m)(^|(?<=: ))error( E\d+)?(?=:)": "bold red",
    r"(?m)(^|(?<=: ))warning( W\d+)?(?=:)": "bold yellow",
    r"(?m)^ +\^+$": "bold magenta",
    r"(?m)^  hint:": "bold cyan",
}
# A place in a file may come first, and an excerpt of the file before the hint.
_WARNING = re.compile(
    r"(?s)(?:[^\n]*?warning (?P<code>W\d+): )?(?P<message>[^\n]*).*?(?:\n  hint: (?P<hint>.*))?"
)


def tell(message: str) -> None:
    if not sys.stderr.isatty():
        print(message, file=sys.stderr)
        return

    from rich.console import Console
    from rich.text import Text

    text = Text(message)
    for pattern, style in _STYLES.items():
        text.highlight_regex(pattern, style)
    Console(stderr=True).print(text, soft_wrap=True)


@dataclass
class Outcome:
    failed: bool = False
    warnings: list[str] = field(default_factory=list)
    """Those shown so far, each once."""

    def warnings_as_json(self) -> list[dict[str, str | None]]:
        """One that comes from a library has no code."""
        found = (_WARNING.fullmatch(text) for text in self.warnings)
        return [
            {"code": parts["code"], "message": parts["message"], "hint": parts["hint"] or ""}
            for parts in filter(None, found)
        ]


@contextlib.contextmanager
def reporting(outcome: Outcome) -> Iterator[None]:
    """Show warnings and users' mistakes as messages, never as tracebacks."""

    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            outcome.warnings.append(str(message))
            tell(str(message) if isinstance(message, ModelWarning) else f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", ModelWarning)
        warnings.showwarning = show
        try:
            yield
        except BrokenPipeError:
            raise
        except ModelError as error:
            tell(str(error))
        except OSError as error:
            tell(
                f"error: {error.filename}: {error.strerror}"
                if error.filename
                else f"error: {error}"
            )
        except (ValueError, SimulationError, AnalysisError) as error:
            tell(f"error: {error}")
        except MemoryError:
            tell("error: there is not enough memory for this model")
        else:
            return
    outcome.failed = True
