"""Compiles a generated kernel, with the machine-code versions of the primitives."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from epidsl.runtime.native import intrinsics
from epidsl.runtime.native.build import compiled, object_file
from epidsl.runtime.native.matrix import CAPACITY, COUNT, ENTRY_SIZE, HEADER_SIZE, LINE
from epidsl.runtime.primitives import Buffer, rebind

_ARGUMENT_TYPES = {"t": types.float64, "flow": types.int64}


@compiled
def _append(matrix: Buffer, row: int, column: int, value: float) -> None:
    count = int(matrix[COUNT])
    matrix[COUNT] = count + 1
    if count < matrix[CAPACITY]:
        start = HEADER_SIZE + ENTRY_SIZE * count
        matrix[start] = row
        matrix[start + 1] = column
        matrix[start + 2] = value
        matrix[start + 3] = matrix[LINE]


@compiled
def _credit(matrix: Buffer, line: int) -> None:
    matrix[LINE] = line


@compiled
def _power(base: float, exponent: float) -> float:
    return float(base**exponent)


def _fixed(function: Any, *arguments: Any, result: Any = types.none) -> Any:
    """One specialisation for all calls; numba would compile another for each literal argument."""
    if not function.signatures:
        function.compile(result(*arguments))
        function.disable_compile()
    return function


def build_kernel(function: Callable[..., Any], symbol: str) -> bytes:
    pointer, integer, real = types.CPointer(types.float64), types.int64, types.float64
    code = function.__code__
    vocabulary = {
        "view": intrinsics.view,
        "quotient": intrinsics.quotient,
        "product": intrinsics.product,
    }
    if "add" in code.co_names:
        vocabulary["add"] = _fixed(_append, pointer, integer, integer, real)
    if "from_line" in code.co_names:
        vocabulary["from_line"] = _fixed(_credit, pointer, integer)
    if "power" in code.co_names:
        vocabulary["power"] = _fixed(_power, real, real, result=real)
    names = code.co_varnames[: code.co_argcount]
    signature = types.void(*(_ARGUMENT_TYPES.get(name, pointer) for name in names))
    return object_file(rebind(function, vocabulary), signature, symbol)


def jitted_rhs(derivatives: int, states: int, parameters: int, lets: int) -> Any:
    """A numba function around the derivatives' machine code, for users' own `@njit` code."""

    def rhs(t: float, y: np.ndarray, p: np.ndarray) -> np.ndarray:
        if len(y) != states or len(p) != parameters:
            raise ValueError("y and p must be as long as initial_state() and parameter_vector()")
        change, scratch = np.empty(states), np.empty(lets)
        state = np.ascontiguousarray(np.asarray(y, np.float64))
        values = np.ascontiguousarray(np.asarray(p, np.float64))
        intrinsics.call(derivatives, (np.float64(t), state, values, scratch, change))
        return change

    return numba.njit(rhs)
