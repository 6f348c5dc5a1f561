"""Warns of a start below zero, and of a one-way flow whose rate is negative.

The compiler marks the flows whose rates could be negative though no state or parameter is. Where
that does not depend on the state, they are tested once for each set of parameters, in every stretch
between switches. The rest are tested at a few of the output times.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from epidsl.codes import Code
from epidsl.errors import warn_as
from epidsl.runtime.core.parameters import lowest
from epidsl.runtime.core.spec import Statement
from epidsl.runtime.core.system import System
from epidsl.runtime.ode.request import Request
from epidsl.runtime.ode.series import Series
from epidsl.runtime.ode.simulation import Result

_ROUND_OFF = 1e-12  # of the largest state, as in S = 1 - 0.9 - 0.1
_NOISE = 1e-4  # of a flow's largest rate, since a difference of states has the solver's error
_MIN_RATE = 1e-13  # at states of 1, as in 1 - 0.9 - 0.1
_ROWS, _SMOOTH_TIMES, _MAX_TIMES = 8, 64, 400
_GOLDEN = 0.6180339887498949  # steps of this share of a run keep in step with no period
_MAX_WORK_IN_PYTHON = 200_000  # more takes longer than compiling the rates would

_passed: WeakKeyDictionary[System, object] = WeakKeyDictionary()
"""For each model, all that its last sound test away from the state depended on."""


class _Moment(NamedTuple):
    t: float
    y: np.ndarray
    p: np.ndarray


def warn_of_signs(request: Request, result: Result, where: str = "") -> None:
    """`where` opens the message, for one run of many."""
    spec = request.system.spec
    if lowest(request.y0) < 0 and request.earlier_p is None and _warn_of_start(request, where):
        return
    values = (
        [request.p, *(values for _, values in result.epochs)] if result.epochs else (request.p,)
    )
    has_negative = bool(spec.one_way_flows) and min(map(lowest, values)) < 0
    flows = spec.one_way_flows if has_negative else spec.doubtful_flows
    if not flows or (result.solver and result.solver.fault.first_negative >= 0):
        return
    by_state = [flow for flow in flows if flow.sign_follows == "state"]
    if by_state and _warn_of_rates(request.system, by_state, list(_along(request, result)), where):
        return
    if others := [flow for flow in flows if flow.sign_follows != "state"]:
        p, times = request.p, request.times
        key = (
            [p[start : start + size].tobytes() for start, size in spec.behind_signs],
            request.system.parameters.tables_in(p),
            has_negative and np.minimum(p, 0).tobytes(),
            [values.tobytes() for _, values in result.epochs],
            (request.start, times[0], times[-1]),
        )
        if _passed.get(request.system) != key:
            moments = list(_between_switches(request, result))
            if not _warn_of_rates(request.system, others, moments, where):
                _passed[request.system] = key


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


def _along(request: Request, result: Result) -> Iterator[_Moment]:
    if request.kept is not None:  # the states are gone, but for the first
        yield _Moment(request.from_start().times[0], request.y0, request.p)
        return
    last = len(request.times) - 1
    chosen = {last * k // (_ROWS - 1) for k in range(_ROWS)}
    for rows, p in Series(request, result).stretches():
        held = p.copy() if result.epochs else p
        for row in {rows.start, *chosen}.intersection(range(rows.start, rows.stop)):
            yield _Moment(request.times[row], np.maximum(result.table[row], 0.0), held)


def _between_switches(request: Request, result: Result) -> Iterator[_Moment]:
    """With every state at 1, so that each rate has the sign of its other factors."""
    from epidsl.runtime.ode.discontinuities import stops_between

    system, times, y = request.system, request.times, np.ones(len(request.y0))
    for rows, p in Series(request, result).stretches():
        first = times[rows.start] if rows.start else request.from_start().times[0]
        if rows.stop <= rows.start:
            continue
        last, chosen = times[rows.stop - 1], np.array([first])
        if system.spec.uses_time:
            stops = stops_between(system, p, request.from_start().times[0], times[-1])[:, 1]
            edges = np.array([first, *stops[(first < stops) & (stops < last)], last])
            smooth = np.arange(_SMOOTH_TIMES * system.spec.varies_between_switches) * _GOLDEN % 1
            chosen = np.union1d(edges, (edges[1:] + edges[:-1]) / 2)
            chosen = np.union1d(
                chosen[:: len(chosen) // _MAX_TIMES + 1], first + (last - first) * smooth
            )
        held = p.copy()
        yield from (_Moment(t, y, held) for t in chosen)


def _warn_of_rates(
    system: System, flows: Sequence[Statement], moments: list[_Moment], where: str
) -> bool:
    spec, by_state = system.spec, flows[0].sign_follows == "state"
    is_much = len(moments) * spec.work > _MAX_WORK_IN_PYTHON or (
        by_state and not system.rates.small
    )
    find_lets, find_rates = (
        kernel and (kernel.run_compiled if is_much else kernel.run_in_python)
        for kernel in (system.lets, system.rates)
    )
    assert find_rates is not None
    lets, least = np.zeros(spec.let_size), dict[Statement, tuple[float, float, int]]()
    largest = dict.fromkeys(flows, 0.0)
    for t, y, p in sorted(moments, key=lambda moment: moment.t):
        if find_lets:
            find_lets(t, y, p, lets)
        for flow in flows:
            rates = np.zeros(flow.size)
            find_rates(t, y, p, lets, flow.number, rates)
            low, largest[flow] = lowest(rates), max(largest[flow], -lowest(-rates))
            is_first = flow not in least and low < (0 if by_state else -_MIN_RATE * largest[flow])
            if is_first or (by_state and flow in least and low < least[flow][0]):
                least[flow] = low, t, int(np.argmin(rates))
    for flow, (rate, t, offset) in least.items():
        if not by_state or rate < -_NOISE * largest[flow]:
            message = (
                f"{where}the flow {flow.describe(offset)} runs backwards: its rate is negative at "
                f"{spec.moment(t)}"
            )
            hint = "multiply cuts, as in (1 - a) * (1 - b); or use `max`, or write a flow each way"
            warn_as(Code.RUNS_BACKWARDS, message, hint)
            return True
    return False
