"""Vectors in a job's workspace."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from epidsl.runtime.native.build import compiled
from epidsl.runtime.native.intrinsics import borrowed_array
from epidsl.runtime.solvers.job import Job


def _rows_of(buffer: str, width: str) -> Callable[[Job, int], np.ndarray]:
    """Without numba's runtime, only an intrinsic may return an array."""

    @intrinsic
    def get_row(_: Any, job: Any, number: Any) -> Any:
        kind = types.float64[::1]

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            integer, real = ir.IntType(64), ir.DoubleType()
            address, length = (
                builder.load(
                    cgutils.get_record_member(builder, values[0], job.offset(name), integer)
                )
                for name in (buffer, width)
            )
            data = builder.inttoptr(address, real.as_pointer())
            start = builder.gep(data, [builder.mul(values[1], length)])
            return borrowed_array(context, builder, kind, start, [length])

        return kind(job, types.intp), emit

    return cast("Callable[[Job, int], np.ndarray]", get_row)


row = _rows_of("work", "states")
output_row = _rows_of("output", "width")
condition_row = _rows_of("condition_work", "conditions")


@compiled
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = source[i]


@compiled
def all_finite(vector: np.ndarray) -> bool:
    finite = True
    for i in range(len(vector)):
        finite &= abs(vector[i]) < np.inf
    return finite
