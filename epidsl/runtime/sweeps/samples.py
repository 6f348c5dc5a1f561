"""The swept values, and each sample's parameter vector and initial state."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epidsl.errors import listing
from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.parameters import Given
from epidsl.runtime.core.spec import Field
from epidsl.runtime.core.system import System
from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.sweeps.state import INVALID, WAITING, SweepState, finish


class Block(NamedTuple):
    """Some samples, ready to run, with a row of each array for each."""

    parameters: np.ndarray
    starts: np.ndarray
    outcomes: np.ndarray

    def as_record(self) -> SweepState:
        sweep = SweepState()
        samples, sweep.states = sweep.samples, self.starts.shape[1]
        samples.count, samples.parameter_count = self.parameters.shape
        samples.parameters, samples.starts, samples.outcomes = map(address_of, self)
        return sweep


@dataclass(frozen=True)
class Samples:
    system: System
    columns: dict[str, np.ndarray]
    fixed: dict[str, object]
    """The caller's `params`."""
    base: np.ndarray
    """The parameter vector with those, before anything is worked out from them."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, chosen: slice) -> Samples:
        return replace(self, columns={name: each[chosen] for name, each in self.columns.items()})

    @property
    def given(self) -> Given:
        return self.system.parameters.given_in(self.fixed | self.columns)

    @property
    def come_in_blocks(self) -> bool:
        """Weights in space are worked out in Python, and a sparse table's length may vary."""
        fields = map(self.system.parameters.field_of, self.columns)
        return not self.system.spec.space and all(field.table is None for field in fields)

    def values_of(self, number: int) -> dict[str, object]:
        return self.fixed | {name: column[number] for name, column in self.columns.items()}

    def one(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """A sample's parameters and initial state, or the `ValueError` that a run would give."""
        p = self.system.parameters.vector(self.values_of(number))
        return p, self.system.initial(p)

    def block(self) -> Block:
        system, count = self.system, len(self)
        starts = np.zeros((count, system.spec.state_size))
        block = Block(np.tile(self.base, (count, 1)), starts, np.full(count, WAITING, np.int64))
        self._write_columns(block.parameters)
        passes, places = system.parameters.passes(self.given)
        sweep, levels = block.as_record(), block.parameters[:, places]
        sweep.kernels.derive = system.parameters.derive_address
        sweep.kernels.initial = system.initial_kernel.address
        for flags in passes:
            sweep.samples.given, sweep.samples.next = address_of(flags), 0
            finish("per_sample.set_up", sweep, lambda: False)
            block.parameters[:, places] = levels
        is_valid = system.parameters.are_valid(block.parameters)
        if not np.isfinite(starts).all():
            is_valid &= np.isfinite(starts).all(axis=1)
        block.outcomes[~is_valid] = INVALID
        return block

    def _write_columns(self, vectors: np.ndarray) -> None:
        """One level wins over the whole parameter, whichever of them is swept."""
        parameters, start_date = self.system.parameters, self.system.spec.start_date
        for name, column in self.columns.items():
            if "[" not in name:
                vectors[:, parameters.field_of(name).place] = column.reshape(len(column), -1)
        _, fixed = parameters.passes(parameters.given_in(self.fixed))
        vectors[:, fixed] = self.base[fixed]
        for name, column in self.columns.items():
            if "[" in name:
                vectors[:, parameters.field_of(name).place_of(name, start_date)] = column[:, None]


def checked_samples(system: System, values: Values, params: Values | None) -> Samples:
    spec, columns = system.spec, dict[str, np.ndarray]()
    fixed = copy.deepcopy(system.parameters.with_context(params))
    own = set(map(arguments.spelling, () if params is None else params.keys()))
    for written, value in arguments.items("values", values):
        name, field = arguments.spelling(written), system.parameters.field_of(str(written))
        if field.name in spec.inputs:
            raise ValueError(f"`{name}` is an input; sweep a parameter that scales it")
        if name in own:
            raise ValueError(f"`{name}` is in both `values` and `params`")
        # A swept value replaces one that a fit's estimates brought along.
        fixed = {
            k: v for k, v in fixed.items() if k in own or name not in (k, arguments.stem_of(k))
        }
        if name in columns:
            raise ValueError(f"`{name}` is in `values` twice")
        if "[" in name:
            field.find(name, spec.start_date)
            field = Field(name, {}, {})
        columns[name] = _column(field, value, spec.start_date)
    if not columns:
        raise ValueError("`values` must name at least one parameter")
    if len({len(column) for column in columns.values()}) > 1:
        lengths = listing(f"`{name}` has {len(column)}" for name, column in columns.items())
        raise ValueError(f"the arrays in `values` must be equally long, but {lengths}")
    return Samples(system, columns, fixed, system.parameters.unfinished(fixed))


def _column(field: Field, value: object, start_date: str | None) -> np.ndarray:
    what = f"the samples of `{field.name}`"
    ordered = arguments.in_level_order(field, value, 1, start_date)
    column = arguments.numbers(what, arguments.with_dates(what, ordered, start_date))
    if not column.ndim:
        raise ValueError(f"{what} must be an array; one value for all belongs in `params`")
    if not len(column):
        raise ValueError(f"{what} are empty")
    if column.shape[1:] not in ((), field.shape, field.index_shape):
        whole = f" or (samples, {', '.join(map(str, field.shape))})" if field.axes else ""
        raise ValueError(f"{what} must have shape (samples,){whole}, not {column.shape}")
    return column
