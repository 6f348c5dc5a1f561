"""Warns of a start below zero, and of a one-way flow whose rate is negative.

The compiler marks the flows whose rates could be negative though no state or parameter is. Where
that does not depend on the state, they are tested once for each set of parameters, in every stretch
between switches. The rest are tested at a few of the output times.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from epidsl.codes import Code
from epidsl.errors import warn_as
from epidsl.runtime.core.parameters import lowest
from epidsl.runtime.core.spec import Spec, Statement
from epidsl.runtime.core.system import System
from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.ode.request import Request
from epidsl.runtime.ode.series import Series
from epidsl.runtime.ode.simulation import Result

_ROUND_OFF = 1e-12  # of the largest state or rate, as in 1 - 0.9 - 0.1
_NOISE = 1e-4  # of a flow's largest rate, since a difference of states has the solver's error
_MIN_RATE = 1e-4  # stands in for the largest where a rate is never positive, and may be meant as 0
_ROWS, _SMOOTH_TIMES, _MAX_TIMES = 8, 64, 400
_GOLDEN = 0.6180339887498949  # steps of this share of a run keep in step with no period
_MAX_NUMBERS = 2_000_000  # rates at all moments together; a larger flow is tested at fewer
_MAX_WORK_IN_PYTHON = 200_000  # more takes longer than compiling the rates would

_passed: WeakKeyDictionary[System, object] = WeakKeyDictionary()
"""For each model, all that its last sound test away from the state depended on."""


class _Moment(NamedTuple):
    t: float
    y: np.ndarray
    p: np.ndarray


def warn_of_signs(request: Request, result: Result, where: str = "") -> bool:
    """True if a state or a rate was negative. `where` opens the message, for one run of many."""
    system, spec = request.system, request.system.spec
    if lowest(request.y0) < 0 and request.earlier_p is None and _warn_of_start(request, where):
        return True
    has_negative = lowest(request.p) < 0
    for _, values in result.epochs:
        has_negative |= lowest(values) < 0
    flows = spec.one_way_flows if has_negative else spec.doubtful_flows
    if not flows or (result.solver and result.solver.fault.first_negative >= 0):
        return False
    by_state = [flow for flow in flows if flow.sign_follows == "state"]
    if by_state and _warn_of_rates(system, by_state, _along(request, result), where):
        return True
    if len(by_state) == len(flows):
        return False
    if _passed.get(system) != (key := _behind_signs(request, result, has_negative)):
        others = [flow for flow in flows if flow.sign_follows != "state"]
        if _warn_of_rates(system, others, _between_switches(request, result), where):
            return True
        _passed[system] = key
    return False


def _behind_signs(request: Request, result: Result, has_negative: bool) -> list[bytes]:
    system, spec, p = request.system, request.system.spec, request.p
    key = [p[start : start + size].tobytes() for start, size in spec.behind_signs]
    if has_negative or system.is_interrupted or spec.uses_time or len(p) > spec.param_size:
        key += [np.minimum(p, 0).tobytes(), *system.parameters.tables_in(p)]
        key += [values.tobytes() for _, values in result.epochs]
        key.append(request.from_start().times[[0, -1]].tobytes())
    return key


def _warn_of_start(request: Request, where: str) -> bool:
    """True if a state starts negative, even one that is meant to."""
    system, y = request.system, request.y0
    spec, is_negative = system.spec, y < -_ROUND_OFF * abs(y).max()
    if not is_negative.any():
        return False
    # Equations and fields that count nobody may have either sign.
    counts_people = spec.infected or (system.propensities and not spec.space)
    if counts_people or not (spec.space or lowest(system.default_start[1]) < 0):
        first = int(np.argmax(is_negative))
        message = f"{where}`{spec.state_labels[first]}` starts below zero, at {y[first]:.6g}"
        warn_as(
            Code.GOES_NEGATIVE, message, "check `init` and `initial`, and the values behind them"
        )
    return True


def _along(request: Request, result: Result) -> list[_Moment]:
    if request.kept is not None:  # the states are gone, but for the first
        return [_Moment(request.from_start().times[0], request.y0, request.p)]
    last, moments = len(request.times) - 1, []
    chosen = {last * k // (_ROWS - 1) for k in range(_ROWS)}
    for rows, p in Series(request, result).stretches():
        own = sorted(row for row in {rows.start, *chosen} if rows.start <= row < rows.stop)
        states, held = np.maximum(result.table[own], 0.0), p.copy() if result.epochs else p
        moments += [
            _Moment(request.times[row], y, held) for row, y in zip(own, states, strict=True)
        ]
    return moments


def _between_switches(request: Request, result: Result) -> list[_Moment]:
    """With every state at 1, so that each rate has the sign of its other factors."""
    system, times, y = request.system, request.times, np.ones(len(request.y0))
    start, moments = times[0] if request.start is None else request.start, list[_Moment]()
    for rows, p in Series(request, result).stretches():
        if rows.start < rows.stop:
            first, held = times[rows.start] if rows.start else start, p.copy()
            chosen = [first]
            if system.spec.uses_time:
                from epidsl.runtime.ode.discontinuities import stops_between

                stops = stops_between(system, p, start, times[-1])[:, 1]
                chosen = _times_among(stops, first, times[rows.stop - 1], system.spec)
            moments += [_Moment(t, y, held) for t in chosen]
    return moments


def _times_among(stops: np.ndarray, first: float, last: float, spec: Spec) -> list[float]:
    edges = np.array([first, *stops[(first < stops) & (stops < last)], last])
    times = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
    shares = np.arange(_SMOOTH_TIMES * spec.varies_between_switches) * _GOLDEN % 1
    return list(np.union1d(times[:: len(times) // _MAX_TIMES + 1], first + (last - first) * shares))


def _warn_of_rates(
    system: System, flows: Sequence[Statement], moments: list[_Moment], where: str
) -> bool:
    by_state = flows[0].sign_follows == "state"
    for flow in flows:
        tested = moments[:: len(moments) * flow.size // _MAX_NUMBERS + 1]
        # What is tested in every run is worth compiling.
        is_much = by_state or len(tested) * system.spec.work > _MAX_WORK_IN_PYTHON
        rates = _rates(system, flow, tested, compiled=is_much)
        if not lowest(rates.ravel()) < 0:
            continue
        largest = rates.max(initial=0.0)
        allowed = _NOISE * largest if by_state else _ROUND_OFF * (largest or _MIN_RATE)
        for row, offset in np.argwhere(rates < -allowed)[:1]:
            message = (
                f"{where}the flow {flow.describe(offset)} runs backwards: its rate is negative at "
                f"{system.spec.moment(tested[row].t)}"
            )
            hint = "multiply cuts, as in (1 - a) * (1 - b); or use `max`, or write a flow each way"
            warn_as(Code.RUNS_BACKWARDS, message, hint)
            return True
    return False


def _rates(
    system: System, flow: Statement, moments: list[_Moment], *, compiled: bool
) -> np.ndarray:
    """A row for each moment."""
    rates, lets = np.zeros((len(moments), flow.size)), np.zeros(system.spec.let_size + 1)
    if not compiled:
        for (t, y, p), row in zip(moments, rates, strict=True):
            if system.lets:
                system.lets.run_in_python(t, y, p, lets)
            system.rates.run_in_python(t, y, p, lets, flow.number, row)
        return rates
    room, first = address_of(lets), address_of(rates)
    for number, (t, y, p) in enumerate(moments):
        buffers = address_of(y), address_of(p), room
        if system.lets:
            system.lets.native(t, *buffers)
        system.rates.native(t, *buffers, flow.number, first + number * rates.strides[0])
    return rates
