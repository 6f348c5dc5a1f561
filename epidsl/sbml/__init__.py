"""SBML in and out. libsbml and the compiler are imported at the first call."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from epidsl import limits


def from_sbml(path: str | os.PathLike[str]) -> str:
    """The text of a `.epi` file for an SBML file. What has no exact form is a `ValueError`."""
    with _converting(f"cannot import {path}"):
        from epidsl.sbml.importing import imported

        return imported(Path(path))


def to_sbml(path: str | os.PathLike[str]) -> str:
    """SBML for a `.epi` file. Its notes say what it leaves out."""
    return with_remarks(Path(path))[0]


def with_remarks(path: Path) -> tuple[str, list[str]]:
    """As `to_sbml`, with the remarks that are in its notes."""
    with _converting(f"cannot export {path}"):
        from epidsl.sbml.exporting import exported

        return exported(path)


@contextlib.contextmanager
def _converting(failure: str) -> Iterator[None]:
    try:
        import libsbml  # noqa: F401
    except ImportError:
        raise ImportError('SBML needs python-libsbml: pip install "epidsl[sbml]"') from None
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, 10 * limits.NESTING))
    try:
        yield
    except RecursionError:
        raise ValueError(f"{failure}: its formulas are nested too deeply") from None
    except ValueError as error:
        raise ValueError(f"{failure}: {error}") from None
    finally:
        sys.setrecursionlimit(before)
