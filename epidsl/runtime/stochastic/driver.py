"""Drives the compiled stochastic methods, in stretches between which Python can stop them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from epidsl.codes import Code
from epidsl.errors import SimulationError
from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.jit.records import Buffers
from epidsl.runtime.jit.routines import compiled_routine
from epidsl.runtime.jit.simd_kernels import aligned_packs, packed_kernel
from epidsl.runtime.ode.discontinuities import stops_between
from epidsl.runtime.ode.request import Request
from epidsl.runtime.stochastic.integer_events import IntegerEvents
from epidsl.runtime.stochastic.network import MAX_IN_LANES, Network
from epidsl.runtime.stochastic.state import (
    BAD_PROPENSITY,
    BRANCHES,
    CLOCK,
    COUNT_OVERFLOW,
    FINISHED,
    GENERATOR_WORDS,
    LANE_ROWS,
    LANES,
    NODES,
    PAUSED,
    RUN,
    SSAState,
)

Epochs = list[tuple[int, np.ndarray]]
"""For each time that events changed a run's parameters: the next row of output, and the values."""

# Machine code does not see Ctrl-C, so it returns after about this many operations. A step costs
# those of the model, one for each reaction, and an overhead.
_STRETCH_COST, _STEP_OVERHEAD = 5e6, 20
# An exact run is refused if it would need more steps than this at its present total propensity.
# That may yet fall, so the run is given some steps first.
_MAX_STEPS_LEFT, _MIN_STEPS_TAKEN = 1e12, 3e8


def runs_in_lanes(request: Request, reaction_count: int) -> bool:
    """Whether `ssa_simd` does the runs, rather than `trajectory`."""
    spec = request.system.spec
    is_plain = not (spec.uses_time or spec.events) and request.method == "exact"
    return is_plain and reaction_count <= MAX_IN_LANES


class StochasticDriver:
    """Owns an `SSAState` and its buffers, for one part of an ensemble.

    `key` seeds the generators. Given `slots`, the output is incidence and not the state.
    """

    def __init__(
        self, request: Request, network: Network, key: np.ndarray, slots: np.ndarray | None
    ) -> None:
        spec = request.system.spec
        self._request, self._key, self._y = request, key, request.y0.copy()
        self._p = request.p.copy() if spec.set_by_events else request.p
        self._buffers = Buffers()
        self.doubts = Counter[tuple[Code, str, str]]()
        """The warnings of its events, each with the number of runs that earned it."""

        self.ssa = ssa = SSAState()
        ssa.state, ssa.state_count = self._buffers.hold(self._y), spec.state_size
        ssa.parameters, ssa.reaction_count = self._buffers.hold(self._p), network.reaction_count
        ssa.scratch = self._buffers.zeros(3 * spec.state_size + NODES)
        ssa.max_step, ssa.leaping.is_allowed = request.max_step, request.method == "tau"
        ssa.runs.key = self._buffers.hold(key)
        ssa.runs.generator = self._buffers.hold(aligned_packs(GENERATOR_WORDS, LANES))
        ssa.output.times = self._buffers.hold(request.times)
        ssa.output.time_count = len(request.times)
        ssa.output.slots = 0 if slots is None else self._buffers.hold(slots)
        self._set_up_network(network)
        self._set_up_propensities(network)
        self._set_up_conditions()
        step_cost = spec.work + network.reaction_count + _STEP_OVERHEAD
        ssa.budget = 1 + int(_STRETCH_COST / (ssa.propensities.node_count * step_cost))

    def _set_up_network(self, network: Network) -> None:
        stoichiometry, graph, queue = self.ssa.stoichiometry, self.ssa.graph, self.ssa.queue
        stoichiometry.starts = self._buffers.hold(network.change_starts)
        stoichiometry.states = self._buffers.hold(network.changed_states)
        stoichiometry.coefficients = self._buffers.hold(network.coefficients)
        graph.item_count, graph.level_count = network.item_count, network.level_count
        graph.level_starts = self._buffers.hold(network.level_starts)
        graph.part_starts = self._buffers.hold(network.part_starts)
        graph.parts = self._buffers.hold(network.parts)
        graph.targets = self._buffers.hold(network.targets)
        graph.dependent_starts = self._buffers.hold(network.dependent_starts)
        graph.dependents = self._buffers.hold(network.dependents)
        graph.is_read = self._buffers.hold(network.is_read)
        graph.updates_all = self._buffers.hold(network.updates_all)
        queue.items = self._buffers.hold(np.zeros(network.item_count, np.int32))
        queue.lengths = self._buffers.hold(np.zeros(network.level_count + 1, np.int64))
        queue.is_queued = self._buffers.hold(np.zeros(network.item_count, np.int32))

    def _set_up_propensities(self, network: Network) -> None:
        system, spec = self._request.system, self._request.system.spec
        assert system.propensities is not None
        self.ssa.kernels.propensities = system.propensities.address
        if system.one_value and not network.updates_all.all():
            self.ssa.kernels.one_value = system.one_value.address
        varies = spec.varies_between_switches or any(f.is_linear for f in spec.inputs.values())
        nodes, first_leaf = NODES if varies else 1, BRANCHES
        while first_leaf < network.reaction_count:
            first_leaf *= BRANCHES
        propensities = self.ssa.propensities
        propensities.node_count, propensities.first_leaf = nodes, first_leaf
        propensities.values = self._buffers.hold(np.zeros((nodes + 2, network.reaction_count)))
        propensities.kernel_order = self._buffers.hold(network.kernel_order)
        propensities.let_count = spec.let_size
        propensities.lets = self._buffers.hold(np.zeros((nodes + 1, spec.let_size)))
        propensities.tree = self._buffers.hold(np.zeros((nodes + 1, 2 * first_leaf)))

    def _set_up_conditions(self) -> None:
        system, conditions = self._request.system, self.ssa.conditions
        conditions.count = sum(event.size for event in system.spec.events if not event.is_timed)
        self._held = np.zeros(conditions.count)
        conditions.held = self._buffers.hold(self._held)
        conditions.margins = self._buffers.zeros(conditions.count)
        conditions.tests = self._buffers.hold(np.zeros((conditions.count, 2)))
        if system.lets and conditions.count:
            self.ssa.kernels.lets = system.lets.address
        if system.triggers:
            self.ssa.kernels.triggers = system.triggers.address

    def fill(self, table: np.ndarray, first: int, should_stop: Callable[[], bool]) -> list[Epochs]:
        """Write a run into each row of `table`, from run number `first`, and give their epochs."""
        ssa = self.ssa
        ssa.output.width = table.shape[-1]
        if ssa.output.slots:
            table[:] = 0.0
        if not runs_in_lanes(self._request, ssa.reaction_count):
            rows = enumerate(table, first)
            return [self._run(row, run, should_stop) for run, row in rows if not should_stop()]
        self._fill_in_lanes(table, first, should_stop)
        return [[] for _ in table]

    def _fill_in_lanes(
        self, table: np.ndarray, first: int, should_stop: Callable[[], bool]
    ) -> None:
        ssa, system = self.ssa, self._request.system
        assert system.propensities is not None
        rows = aligned_packs(LANE_ROWS + ssa.state_count + 2 * ssa.reaction_count, LANES)
        states = rows[LANE_ROWS : LANE_ROWS + ssa.state_count]
        unsaved_firings = rows[LANE_ROWS + ssa.state_count + ssa.reaction_count :]
        parameters = aligned_packs(system.spec.param_size, LANES)
        parameters[:] = self._p[: len(parameters), None]
        ssa.lanes.work = self._buffers.hold(rows)
        ssa.lanes.parameters = self._buffers.hold(parameters)
        ssa.lanes.count = min(len(table), LANES)
        if len(self._p) == len(parameters):  # a table's length is not known to the kernel
            layout = system.lane_layout(ssa.reaction_count, LANES)
            ssa.kernels.packed_propensities = packed_kernel(system.propensities, layout)
        ssa.output.table, ssa.t = address_of(table), self._request.times[0]
        ssa.runs.first, ssa.runs.count = first, len(table)
        while (status := self._advance("ssa_simd")) != FINISHED and not should_stop():
            lane = ssa.fault.lane if status == BAD_PROPENSITY else int(np.argmax(rows[RUN]))
            steps = (ssa.statistics.firings + unsaved_firings.sum()) / ssa.runs.started
            self._check(status, rows[CLOCK, lane], states[:, lane], steps)

    def _advance(self, module: str) -> int:
        return compiled_routine(f"stochastic.{module}.advance", SSAState)(self.ssa)

    def _run(self, rows: np.ndarray, run: int, should_stop: Callable[[], bool]) -> Epochs:
        """One run, with its events applied here whenever the machine code pauses for them."""
        ssa, request, system, y = self.ssa, self._request, self._request.system, self._y
        self._start(rows, run)
        epochs, earlier_firings = Epochs(), ssa.statistics.firings
        events = IntegerEvents(request, self._p, self._key, run) if system.events else None
        if events:
            ssa.pause = events.begin(y, self._held)
        while (status := self._advance("trajectory")) != FINISHED and not should_stop():
            if status != PAUSED or events is None:
                steps = 0 if ssa.leaping.is_allowed else ssa.statistics.firings - earlier_firings
                self._check(status, ssa.t, y, steps)
                continue
            if events.fire(ssa.t, y, self._held):
                epochs.append((ssa.output.next_row, self._p[system.spec.changeable]))
                self._find_stops()
            ssa.pause, ssa.window.end = events.next_time(), -math.inf
            ssa.conditions.margin_time = ssa.t
        self.doubts.update(events.doubts() if events else ())
        return epochs

    def _start(self, rows: np.ndarray, run: int) -> None:
        ssa, request, times = self.ssa, self._request, self._request.times
        self._y[:] = request.y0
        if request.system.spec.set_by_events:
            self._p[:] = request.p
        ssa.t = ssa.conditions.margin_time = times[0]
        ssa.runs.first, ssa.runs.count, ssa.runs.started = run, 1, 0
        ssa.output.table, ssa.output.next_row = address_of(rows), 0
        ssa.leaping.exact_steps_left, ssa.pause = 0, math.inf
        ssa.window.length, ssa.window.end = times[-1] - times[0], -math.inf
        self._find_stops()

    def _find_stops(self) -> None:
        stops, (start, end) = self.ssa.stops, self._request.times[[0, -1]]
        self._stops = times = stops_between(self._request.system, self._p, start, end)
        stops.times, stops.count = address_of(times), len(times)
        stops.next = int(np.searchsorted(times[:, 1], self.ssa.t, "right")) if len(times) else 0

    def _check(self, status: int, t: float, y: np.ndarray, steps: float) -> None:
        """Raise if a run has failed, or if after so many exact steps it has no hope of ending."""
        system, ssa = self._request.system, self.ssa
        spec = system.spec
        if status == COUNT_OVERFLOW:
            raise SimulationError(
                f"`{spec.state_labels[ssa.fault.state]}` passes 9e15 at {spec.moment(t)}, which is "
                "more than can be counted exactly"
            )
        if status == BAD_PROPENSITY:
            raise SimulationError(self._describe_bad_propensity(ssa.fault.time, y.copy()))
        if steps > _MIN_STEPS_TAKEN:
            total = sum(rates.sum() for _, rates in system.flow_rates(t, y.copy(), self._p))
            if total * (self._request.times[-1] - t) > _MAX_STEPS_LEFT:
                raise SimulationError(
                    f"at {spec.moment(t)} there are {total:.3g} moves in a unit of time, too many "
                    'to take one by one; use method="tau"'
                )

    def _describe_bad_propensity(self, t: float, y: np.ndarray) -> str:
        system = self._request.system
        for flow, rates in system.flow_rates(t, y, self._p):
            for offset in np.flatnonzero(~(rates >= 0) | np.isinf(rates))[:1]:
                cure = "check the parameters behind it"
                cure += ", or write it as two flows, one each way" if rates[offset] < 0 else ""
                return (
                    f"the flow {flow.describe(offset)} has the rate {rates[offset]:.6g} at "
                    f"{system.spec.moment(t)}, which a random move cannot have; {cure}"
                )
        return (
            f"a flow that shares its label with others is negative at {system.spec.moment(t)}, "
            "which a random move cannot be; write it as two flows, one each way"
        )
