"""Events in a stochastic run, whose results are rounded so that counts stay integers."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from epidsl.errors import SimulationError
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.ode.events import Events
from epidsl.runtime.ode.request import Request
from epidsl.runtime.stochastic.rounding import Changes, rounded, snapped, systematic_round

# How far round-off may have moved a count: absolute, and relative to its size.
_MIN_NOISE, _ROUND_OFF = 1e-9, 1e-14
_PERTURBATION = 0.01  # the relative change that gives a nearby state; far above that noise


class IntegerEvents(Events):
    """`key` and `run` are the ensemble's seed and the run's number, and alone decide the draws."""

    def __init__(self, request: Request, p: np.ndarray, key: np.ndarray, run: int) -> None:
        super().__init__(request, p)
        self._key, self._run = key, run

    @cached_property
    def _rng(self) -> np.random.Generator:
        """Not the generator of the run's reactions, so that rounding takes no draws from them."""
        return np.random.default_rng(np.random.SeedSequence(self._key, spawn_key=(self._run,)))

    def _apply(self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray) -> bool:
        fields = [field for field in self._spec.event_targets if field.buffer == "state"]
        if not fields:
            return super()._apply(event, t, y, fired)
        old, nearby = _totals(fields, y), self._changes_nearby(event, t, y, fired, fields)
        changes_parameters = super()._apply(event, t, y, fired)
        exact = _totals(fields, y)
        noise = _noise(np.maximum(old, exact))
        changes = snapped(exact - old, noise)
        cells = [(field, cell) for field in fields for cell in range(field.size)]
        for field, cell in (cells[k] for k in np.flatnonzero(old + changes < 0)[:1]):
            raise SimulationError(
                f"the event {event.describe()} takes `{field.label(cell)}` below zero at "
                f"{self._spec.moment(t)}; limit what it takes with `min`"
            )
        if (changes % 1).any():
            compartments = [field for field, _ in cells]
            levels = [(field.axes, cell) for field, cell in cells]
            changes = rounded(Changes(changes, nearby, noise, compartments, levels), self._rng)
        ends = np.cumsum([field.size for field in fields])
        for field, totals in zip(fields, np.split(old + changes, ends[:-1]), strict=True):
            y[field.place] = (
                self._among_stages(y[field.place], totals) if field.stages > 1 else totals
            )
        return changes_parameters

    def _among_stages(self, exact: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Integer totals, shared among the stages in the proportions of the exact result."""
        stages = exact.reshape(len(totals), -1)
        sums = stages.sum(axis=1, keepdims=True)
        shares = np.divide(stages, sums, out=np.zeros_like(stages), where=sums > 0)
        shares *= totals[:, None]
        return systematic_round(snapped(shares, _noise(shares)), totals, self._rng).ravel()

    def _changes_nearby(
        self, event: Statement, t: float, y: np.ndarray, fired: np.ndarray, fields: list[Field]
    ) -> np.ndarray:
        """What it would do to a slightly different state, where nothing balances by accident."""
        irregular = np.sin(np.arange(1.0, len(y) + 1) ** 2)
        other = y * (1 + _PERTURBATION * irregular)
        totals = {field: _totals([field], other) for field in fields}
        for field, cells, values, _ in self._effects(event, t, other, fired):
            if field in totals:
                totals[field][cells] = values
        changes: np.ndarray = np.concatenate([*totals.values()]) - _totals(fields, other)
        return np.where(np.isfinite(changes), changes, 0.0)


def _totals(fields: list[Field], y: np.ndarray) -> np.ndarray:
    return np.concatenate([field.totals(y[field.place]).ravel() for field in fields])


def _noise(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(_MIN_NOISE + _ROUND_OFF * sizes)
