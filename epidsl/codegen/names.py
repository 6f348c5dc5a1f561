"""The one place where a model's names become legal, distinct Python names."""

from __future__ import annotations

import copy
import keyword
import unicodedata
from collections.abc import Iterable

from epidsl.runtime import primitives
from epidsl.semantics.expr import Variable
from epidsl.semantics.model import Model

_ARGUMENTS = (
    "t",
    "state",
    "param",
    "let",
    "change",
    "given",
    "matrix",
    "flow",
    "rates",
    "event",
    "fired",
    "tests",
    "extremes",
    "kernel",
    "point_count",
    "offsets",
    "heights",
    "tail",
    "kind",
    "place",
    "observed",
    "first",
    "last",
)
_TAKEN = frozenset(
    {
        *keyword.kwlist,
        *primitives.__all__,
        *_ARGUMENTS,
        "range",
        "len",
        "int",
        "min",
        "max",
        "__debug__",
    }
)


def _legal(name: str) -> str:
    """Python reads names in this normal form, in which `S₁` is `S1` and `ϕ` is `φ`."""
    normal = unicodedata.normalize("NFKC", name)
    text = "".join(letter if f"_{letter}".isidentifier() else "_" for letter in normal)
    return text if text.isidentifier() else f"_{text}"


class Names:
    def __init__(self, model: Model) -> None:
        self._taken = set(_TAKEN)
        self._variable_names: set[str] = set()
        self._given: dict[object, str] = {}
        self._start_word = "at"
        own = list(
            dict.fromkeys([*model.compartments, *model.quantities, *model.analysed.quantities])
        )
        # Names that are fine as they stand choose first.
        for name in sorted(own, key=lambda name: _legal(name) != name or name in _TAKEN):
            self.made(name, name)

    def __getitem__(self, name: str) -> str:
        return self._given[name]

    def made(self, key: object, wanted: str) -> str:
        """The name of a thing, which is as near to `wanted` as is free."""
        if key not in self._given:
            self._given[key] = _free(wanted, self._taken | self._variable_names)
            self._taken.add(self._given[key])
        return self._given[key]

    def start(self, name: str) -> str:
        """The constant that holds where a compartment or let starts among the unknowns."""
        return self.made((self._start_word, name), f"{self._start_word}_{self[name]}")

    def for_uniform(self) -> Names:
        """The same names, with other constants for where things start."""
        other = copy.copy(self)
        other._start_word = "row"
        return other

    def width(self, axis: str) -> str:
        return self.made(("width", axis), f"d{axis}")

    def count(self, index: str) -> str:
        return self.made(("count", index), f"n_{index}")

    def of_variables(self, variables: Iterable[Variable]) -> dict[Variable, str]:
        """Names for the variables of one nest of loops."""
        chosen: dict[Variable, str] = {}
        for variable in variables:
            if variable not in chosen:
                chosen[variable] = _free(variable.name, self._taken.union(chosen.values()))
        self._variable_names.update(chosen.values())
        return chosen


def _free(wanted: str, taken: set[str]) -> str:
    stem = _legal(wanted)
    name, number = (f"{stem}_" if stem in _TAKEN else stem), 1
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name
