"""The parameter vector: defaults, overrides, and what follows from them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from epidsl.errors import unknown_name
from epidsl.runtime import arguments
from epidsl.runtime.kernel import Kernel
from epidsl.runtime.spec import Field, Spec


class Parameters(Mapping[str, float | np.ndarray]):
    """Reads as each parameter's default."""

    def __init__(self, spec: Spec, derive: Kernel | None) -> None:
        self._spec, self._derive = spec, derive
        self._fields = spec.parameters
        self._flags = {name: number for number, name in enumerate(self._fields)}
        self._derived = [field for field in self._fields.values() if field.value is None]
        self._bounded = [field for field in self._fields.values() if field.bounds]

    def vector(self, params: Any) -> np.ndarray:
        """Callers must not change it."""
        return self._defaults if params is None else self._build(params)

    @cached_property
    def _defaults(self) -> np.ndarray:
        return self._build({})

    @cached_property
    def _plain(self) -> np.ndarray:
        vector = np.zeros(self._spec.param_size)
        for field in (*self._fields.values(), *self._spec.tables.values()):
            if field.value is not None:
                vector[field.place] = field.value
        return vector

    def _build(self, params: Any) -> np.ndarray:
        vector, given = self._plain.copy(), np.zeros(len(self._fields))
        for name, value in arguments.items("params", params):
            field = arguments.look_up("parameter", name, self._fields)
            arguments.assign(vector, field, value)
            given[self._flags[field.name]] = 1.0
        if self._derive:
            self._derive(given, vector)
            if not np.isfinite(vector).all():
                require_finite("the parameter", self._derived, vector)
        for field in self._bounded:
            _require_bounds(field, vector)
        return vector

    def __getitem__(self, name: str) -> float | np.ndarray:
        if arguments.spelling(name) not in self._fields:
            raise KeyError(unknown_name("parameter", name, self._fields))
        return self._fields[arguments.spelling(name)].read(self._defaults)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return repr(dict(self))


def require_finite(what: str, fields: list[Field], buffer: np.ndarray) -> None:
    for field in fields:
        values = buffer[field.place]
        for offset in np.flatnonzero(~np.isfinite(values))[:1]:
            raise ValueError(f"{what} `{field.label(offset)}` comes out as {values[offset]}")


def _require_bounds(field: Field, vector: np.ndarray) -> None:
    low, high = (
        vector[bound["start"]] if isinstance(bound, dict) else bound for bound in field.bounds or ()
    )
    values = vector[field.place]
    for offset in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
        label, value = field.label(offset), values[offset]
        raise ValueError(f"`{label}` is {value:.15g}, outside its bounds {low:g} and {high:g}")
