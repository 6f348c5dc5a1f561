"""The parameter vector: defaults, overrides, and what follows from them."""

from __future__ import annotations

import copy
import math
import zlib
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from epidsl.codes import Code
from epidsl.errors import listing, unknown_name, warn_as
from epidsl.runtime.core import arguments, tables
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.mappings import Estimates
from epidsl.runtime.core.spec import Field, Spec
from epidsl.runtime.jit.kernel import Kernel
from epidsl.runtime.primitives import TABLE_SLOT, table

_STAMPS = 1024  # a power of two, so that a length plus a stamp is exact
_SAME = 1e-9  # relative, for a value that a caller has worked out by the model's own formula
_MIN_FOR_NUMPY = 50  # numbers; Python sums fewer in less time than numpy takes to start

Given: TypeAlias = Collection[str | int]
"""What follows no formula: parameters by name, and single levels by their places in the vector."""


class Parameters(Mapping[str, float | np.ndarray]):
    """Reads as each parameter's default."""

    def __init__(
        self, spec: Spec, data: Mapping[str, Any], derive: Kernel | None, heights: Kernel | None
    ) -> None:
        self._spec, self._data, self._derive, self._heights = spec, data, derive, heights
        self._fields = spec.parameters
        self._settable = spec.parameters | spec.inputs
        self._flags = {name: number for number, name in enumerate(self._fields)}
        self._derived = [f for f in self._fields.values() if f.value is None and f.name not in data]
        self.has_formulas = bool(self._derived)
        """If not, it never matters which parameters were given."""
        self._bounded = [field for field in self._fields.values() if field.bounds]
        self._indirect = [field for field in self._fields.values() if field.read_by]
        self._readers = {name for field in self._indirect for name in field.read_by or ()}
        every = (self._settable | spec.helpers).values()
        self._tabled = sorted((f for f in every if f.table is not None), key=lambda f: f.table or 0)
        shapes = repr([(field.table, field.shape) for field in self._tabled]).encode()
        self.stamp = zlib.crc32(shapes) % _STAMPS / _STAMPS if self._tabled else -1.0
        """Tables make a vector's length vary, so its last number is then that length plus this."""

    def vector(self, params: Values | None) -> np.ndarray:
        """Callers must not change it."""
        return self._defaults if params is None else self._build(params)

    def without_weights(self, params: Values) -> np.ndarray:
        """For callers that need no `conv`, whose weights can take a while."""
        lean = copy.copy(self)
        lean._plain, lean._heights = self._plain, None
        return lean._build(params)

    def fits(self, p: np.ndarray) -> bool:
        if not self._tabled:
            return p.shape == (self._spec.param_size,)
        return p.ndim == 1 and len(p) > self._spec.param_size and p[-1] == len(p) + self.stamp

    def tables_in(self, p: np.ndarray) -> list[bytes]:
        """The inputs and sparse tables, in a form to compare."""
        return [table(p, field.table or 0).tobytes() for field in self._tabled]

    def with_context(self, params: Values | None) -> dict[str, object]:
        """A caller's values as a plain dict, with those that a fit's estimates bring along."""
        if params is None:
            return {}
        own = {arguments.spelling(name): value for name, value in arguments.items("params", params)}
        if not isinstance(params, Estimates):
            return own
        stems = {name: arguments.stem_of(name) for name in params.given}
        kept = (name for name, stem in stems.items() if stem in self._settable and stem not in own)
        return {name: params.given[name] for name in kept} | own

    def field_of(self, name: str) -> Field:
        """The parameter or input that a name such as `beta` or `beta[2]` belongs to."""
        if (stem := arguments.stem_of(name)) in self._spec.piecewise:
            raise ValueError(
                f"the input `{stem}` is made of `{self._spec.piecewise[stem][0]}`; use that"
            )
        field = arguments.look_up("parameter", stem, self._settable)
        if "[" in name and (field.like or field.name in self._spec.inputs):
            kind = "a sparse formula" if field.like else "an input"
            raise ValueError(f"`{stem}` is {kind}, so it cannot be set in one level; give it whole")
        return field

    def given_in(self, params: Values | None) -> tuple[str | int, ...]:
        if type(params) is dict and params.keys() <= self._settable.keys():
            return tuple(params)
        given: list[str | int] = []
        for name in self.with_context(params):
            field = self._settable.get(name) or self.field_of(name)
            if "[" not in name or field.table is not None:
                given.append(field.name)
            else:
                place = field.place_of(name, self._spec.start_date)
                given += range(place.start, place.stop)
        return tuple(given)

    def derive(self, vector: np.ndarray, given: Given) -> None:
        """Work out all that follows from the parameters, but for the `given` ones."""
        if self._derive and int in map(type, given):
            passes, places = self.passes(given)
            values = vector[places]
            for flags in passes:
                self._derive(flags, vector)
                vector[places] = values
        elif self._derive:
            self._derive(self.flags(given), vector)
        if self._heights:
            self._integrate_dispersal(self._heights, vector)

    def passes(self, given: Given) -> tuple[list[np.ndarray], list[int]]:
        """The flags for each call of the kernel, and the places to set again after each.

        A formula that is given in some levels is worked out alone, and those are put back. Such
        formulas may follow one another, so there is a round for each.
        """
        places, names = [k for k in given if isinstance(k, int)], set(given)
        partly = [
            field.name
            for field in self._derived
            if field.table is None and field.name not in names
            if any(field.start <= k < field.place.stop for k in places)
        ]
        names.update(partly)
        rounds = [self.flags(names - {name}) for name in partly] * len(partly)
        return [*rounds, self.flags(names)], places

    def flags(self, given: Given) -> np.ndarray:
        """How the kernel that derives parameters is told which to leave."""
        flags = np.zeros(len(self._fields))
        for name in given:
            if name in self._flags:
                flags[self._flags[name]] = 1.0
        return flags

    @property
    def derive_address(self) -> int:
        """That kernel's machine code, or 0."""
        return self._derive.address if self._derive else 0

    def unfinished(self, params: Values) -> np.ndarray:
        """With `params` set and nothing derived. Bounds that follow others are not checked."""
        vector, given = self._assign(self._plain.copy(), params)
        for field in self._bounded:
            if field.name in given and not any(isinstance(b, dict) for b in field.bounds or ()):
                _require_bounds(field, vector)
        return vector

    def changed(self, vector: np.ndarray, given: Given, params: Values) -> tuple[np.ndarray, Given]:
        """Another vector, with more values set, and all that is given in it."""
        vector, more = self._assign(vector.copy(), params)
        self.update(vector, given := (*given, *more))
        return vector, given

    def warn_of_unread(self, params: Values | None, p: np.ndarray, also_given: Given = ()) -> None:
        """A value that acts only through parameters that are given too has no effect."""
        if not self._indirect or params is None:
            return
        given = {*self.given_in(params), *also_given}
        for field in self._indirect if not given.isdisjoint(self._readers) else ():
            is_given = field.name in given or any(
                field.start <= k < field.place.stop for k in given if isinstance(k, int)
            )
            hiding = self._hiding(field, given) if is_given else None
            if not hiding or np.array_equal(field.stored(p), field.stored(self._defaults)):
                continue
            self.derive(free := p.copy(), given - hiding)
            if not np.allclose(free, p, rtol=_SAME, atol=0):
                names = listing(f"`{name}`" for name in sorted(hiding))
                warn_as(
                    Code.VALUE_HAS_NO_EFFECT,
                    f"the value of `{field.name}` has no effect: it acts only through {names}, "
                    "given here too",
                    f"leave out {names}, so that the model's formula holds",
                )

    def _hiding(self, field: Field, given: Given) -> set[str] | None:
        """The given parameters that stand between one and the model; None if it gets through."""
        hiding, pending, seen = set[str](), [field], {field.name}
        while pending:
            if (readers := pending.pop().read_by) is None:
                return None
            hiding.update(name for name in readers if name in given)
            pending += [self._fields[name] for name in readers if name not in hiding | seen]
            seen.update(readers)
        return hiding

    def are_valid(self, vectors: np.ndarray) -> np.ndarray:
        """Which rows would pass the checks of `update`. Their tables must lie alike."""
        valid = np.ones(len(vectors), bool)
        for field in self._derived:
            valid &= np.isfinite(_stored_in_each(field, vectors)).all(axis=1)
        for field in self._bounded:
            low, high = (
                vectors[:, [b["start"]]] if isinstance(b, dict) else float(b)
                for b in field.bounds or ()
            )
            values = _stored_in_each(field, vectors)
            valid &= ((low <= values) & (values <= high)).all(axis=1)
        return valid

    def _integrate_dispersal(self, heights: Kernel, vector: np.ndarray) -> None:
        from epidsl.runtime.core.dispersal import write_plans

        write_plans(self._spec, heights, vector)

    def update(self, vector: np.ndarray, given: Given) -> None:
        """As `derive`, and check the result."""
        self.derive(vector, given)
        if self._derived and not seems_finite(vector):
            require_finite("the parameter", self._derived, vector)
        for field in self._bounded:
            _require_bounds(field, vector)

    @cached_property
    def _defaults(self) -> np.ndarray:
        return self._build({})

    @cached_property
    def _plain(self) -> np.ndarray:
        vector = np.zeros(self._spec.param_size)
        for field in (*self._fields.values(), *self._spec.helpers.values()):
            if field.value is not None:
                vector[field.place] = field.value
            elif field.name in self._data and field.table is None:
                vector[field.place] = tables.unpacked(self._data[field.name]["values"])
        return self._with_tables(vector, {})

    def _with_tables(self, vector: np.ndarray, given: Mapping[str, np.ndarray]) -> np.ndarray:
        if not self._tabled:
            return vector
        found, end = dict(given), self._spec.param_size
        parts = [vector[:end].copy()]
        for field in self._tabled:
            if field.name not in found and field.name in self._data:
                found[field.name] = tables.stored_table(field, self._data[field.name])
            elif field.name not in found:
                found[field.name] = tables.blank_table(field, found)
            parts[0][field.table :][:TABLE_SLOT] = end, *found[field.name].shape
            parts.append(found[field.name].ravel())
            end += len(parts[-1])
        return np.concatenate([*parts, [end + 1 + self.stamp]])

    def _build(self, params: Values) -> np.ndarray:
        return self._fill(self._plain.copy(), params)

    def _fill(self, vector: np.ndarray, params: Values) -> np.ndarray:
        vector, given = self._assign(vector, params)
        self.update(vector, given)
        return vector

    def _assign(self, vector: np.ndarray, params: Values) -> tuple[np.ndarray, list[str | int]]:
        """One level wins over the whole parameter, in whatever order they come."""
        given: list[str | int] = []
        replaced, levels, start_date = {}, [], self._spec.start_date
        for name, value in (params if type(params) is dict else self.with_context(params)).items():
            field = self._settable.get(name) or self.field_of(name := arguments.spelling(name))
            if "[" in name:
                levels.append((field, name, arguments.one_number(name, value, start_date)))
                continue
            given.append(field.name)
            if field.name in self._spec.inputs:
                replaced[field.name] = tables.given_series(field, value, start_date)
            elif field.table is not None:
                replaced[field.name] = tables.given_table(field, value)
            else:
                arguments.assign(vector, field, value, start_date)
        for field, name, number in levels:
            given += self.given_in({name: number})
            if field.table is None:
                vector[field.place_of(name, start_date)] = number
            else:
                rows = replaced.get(field.name, table(vector, field.table))
                replaced[field.name] = tables.with_entry(field, rows, field.find(name), number)
        if replaced:
            kept = {f.name: table(vector, f.table or 0) for f in self._tabled if not f.like}
            vector = self._with_tables(vector, kept | replaced)
        return vector, given

    def __getitem__(self, name: str) -> float | np.ndarray:
        if arguments.spelling(name) not in self._fields:
            raise KeyError(unknown_name("parameter", name, self._fields))
        return self._fields[arguments.spelling(name)].read(self._defaults)

    def __contains__(self, name: object) -> bool:
        return arguments.spelling(name) in self._fields

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)

    def __repr__(self) -> str:
        return repr(dict(self))


def seems_finite(buffer: np.ndarray) -> bool:
    """Never wrongly true, but false if a sum of finite numbers overflows."""
    if len(buffer) < _MIN_FOR_NUMPY:
        return math.isfinite(sum(buffer.tolist()))
    return bool(np.isfinite(buffer).all())


def lowest(buffer: np.ndarray) -> float:
    """Infinite for an empty buffer."""
    if len(buffer) < _MIN_FOR_NUMPY:
        values: list[float] = buffer.tolist()
        return min(values) if values else math.inf
    return float(buffer.min())


def require_finite(what: str, fields: list[Field], buffer: np.ndarray) -> None:
    for field in fields:
        values = field.stored(buffer)
        for number in np.flatnonzero(~np.isfinite(values))[:1]:
            label = field.label_of_stored(buffer, number)
            raise ValueError(f"{what} `{label}` comes out as {values[number]}")


def _stored_in_each(field: Field, vectors: np.ndarray) -> np.ndarray:
    if field.table is None:
        return vectors[:, field.place]
    start, rows, columns = vectors[0, field.table :][:TABLE_SLOT].astype(int)
    return vectors[:, start + 1 : start + rows * columns : columns]


def _require_bounds(field: Field, vector: np.ndarray) -> None:
    low, high = field.limits(vector) or (-np.inf, np.inf)
    if not field.axes and low <= vector[field.start] <= high:
        return
    values = field.stored(vector)
    for number in np.flatnonzero(~((low <= values) & (values <= high)))[:1]:
        label, value = field.label_of_stored(vector, number), values[number]
        raise ValueError(f"`{label}` is {value:.15g}, outside its bounds {low:g} and {high:g}")
