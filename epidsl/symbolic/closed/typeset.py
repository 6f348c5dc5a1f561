"""Collections of formulas that a notebook typesets. Otherwise they are plain dicts and lists."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import sympy


class Formulas(dict[str, Any]):
    def _repr_latex_(self) -> str:
        return f"$${self._aligned()}$$"

    def _aligned(self) -> str:
        rows = (f"{self._left(name)} &= {_latex(value)}" for name, value in self.items())
        return r"\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}"

    def _left(self, name: str) -> str:
        return _name(name)


class Slopes(Formulas):
    """Each name's derivative."""

    def _left(self, name: str) -> str:
        return f"{{{_name(name)}}}'"


class Listed(list[Any]):
    def _repr_latex_(self) -> str:
        rows = (
            rf"\left\{{{item._aligned()}\right." if isinstance(item, Formulas) else _latex(item)
            for item in self
        )
        return r"$$\begin{array}{l}" + r" \\[1ex] ".join(rows) + r"\end{array}$$"


def _latex(expr: Any) -> str:
    names: Mapping[Any, str] = {s: _name(s.name) for s in getattr(expr, "free_symbols", ())}
    return str(sympy.latex(expr, symbol_names=names))


def _name(name: str) -> str:
    """A level is the user's text, so only its letters and digits reach LaTeX."""
    stem, _, level = name.partition("[")
    shown = str(sympy.latex(sympy.Symbol(stem)))
    text = re.sub(r"[^\w ,.+-]|_", " ", level[:-1])
    return rf"{{{shown}}}_{{\text{{{text}}}}}" if level else shown
