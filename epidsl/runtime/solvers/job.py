"""What Python and the steppers share: one record that holds a run, so that it can be resumed."""

from __future__ import annotations

import ctypes
import functools
from collections.abc import Callable

from epidsl.runtime.native.routines import compiled_routine, record_fields

# How a stretch of steps ends.
RUNNING, FINISHED, SEEMS_STIFF, NOT_FINITE, STEP_TOO_SMALL, PAUSED, NEGATIVE_DIFFUSION = range(7)

# Rows of the workspace, each as long as the state.
Y, Y_NEW, SLOPE_NEW, ATOL, ERROR, PROBE, SCRATCH = range(7)
DENSE = 7
DENSE_ROWS = 7
STAGES = DENSE + DENSE_ROWS
SLOPE = STAGES
WORK_ROWS = STAGES + 16
MODE = DENSE + 3
"""On a grid the interpolant is a cubic, and this row holds the fastest mode."""

MOST_STAGES = 500

# Rows of the workspace for the conditions of `when` events; `TESTS` takes two.
HELD, HELD_LATER, MARGINS, TESTS = range(4)
CONDITION_ROWS = TESTS + 2

TINY = 1e-300
"""A state smaller than this is zero."""

_INTEGERS = (
    # Addresses of the model's kernels; 0 for one that is not needed.
    "derivatives", "lets", "outputs", "let_partials", "jacobian", "rates", "triggers",
    # The model's sizes, and addresses of its buffers.
    "states", "let_count", "let_room", "parameters", "let_values", "work", "conditions",
    "condition_work",
    # Output: `width` numbers for each time. They are the state, the positions `keep` of the state
    # followed by the lets, or, where `rates` is given, the incidence of `flow`.
    "times", "time_count", "next_time", "output", "width", "keep", "flow", "flow_values",
    # Pairs of adjacent times between which the rates jump.
    "stops", "stop_count", "next_stop",
    # Step control.
    "budget", "started", "relative", "guarded", "just_rejected", "zeroed", "watch_stiffness",
    "stiff_signs", "calm_signs", "has_crossed",
    # Whether the model always sees `frozen_time`, as analyses want.
    "frozen",
    # What happened.
    "accepted", "rejected", "forced", "evaluations", "jacobians", "factorisations", "culprit",
    "first_negative",
    # The stiff method's matrices; see `pattern.py`.
    "entries", "entry_count", "slots", "position", "row_starts", "columns", "diagonal", "fill",
    "real_factors", "complex_factors", "real_vector", "complex_vector", "jacobian_age",
    # On a grid: where each level of each compartment starts; see `rates.py` for the movement.
    "blocks", "block_count", "extremes", "extreme_values", "motions", "motion_count",
    "movement_varies", "is_cubic", "land_until",
    # Those of Chebyshev's method, or 0 for the other; and what steers the choice.
    "stages", "stiff_stages", "switched_at", "patience",
)  # fmt: skip
_REALS = (
    "t", "t_new", "h", "rtol", "start_atol", "least_atol", "max_step", "fault_time",
    "negative_time", "factored_h", "previous_h", "frozen_time", "fastest_rate",
    "start_time", "outflow_rate",
    # The time of the next `at` event.
    "pause",
)  # fmt: skip


class Job(ctypes.Structure):
    _fields_ = record_fields(_INTEGERS, _REALS)


@functools.cache
def routine(module: str, name: str) -> Callable[[Job], int]:
    return compiled_routine(f"solvers.{module}.{name}", Job)
