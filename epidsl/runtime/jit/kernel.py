"""A generated function, run as Python or as machine code.

There are three ways to run one:

- as Python, for a single call of a small kernel;
- traced (`unrolling.py`), if its loops are short and `tracing.py` accepts it;
- compiled by numba (`numba_kernels.py`), otherwise.

Where tracing is tried and refused, the logger `epidsl` says why, at level INFO. That happens only
when the machine code is built, and not when it comes from the cache.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from epidsl.runtime.jit import matrix
from epidsl.runtime.jit.linker import address_of, link
from epidsl.runtime.jit.signatures import ArgumentKind, argument_kinds
from epidsl.runtime.primitives import Matrix, rebind

Argument: TypeAlias = np.ndarray | float | np.number | Matrix
"""Machine code checks nothing: an array must be contiguous, of float64, and long enough."""

_IN_C: dict[ArgumentKind, type[ctypes.c_double | ctypes.c_int64 | ctypes.c_void_p]] = {
    ArgumentKind.REAL: ctypes.c_double,
    ArgumentKind.INTEGER: ctypes.c_int64,
    ArgumentKind.POSITION: ctypes.c_int64,
    ArgumentKind.BUFFER: ctypes.c_void_p,
    ArgumentKind.MATRIX: ctypes.c_void_p,
}


class Entries(NamedTuple):
    """A sparse matrix as a kernel wrote it. Positions never depend on the state; repeats add."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    lines: np.ndarray

    @classmethod
    def from_table(cls, table: np.ndarray) -> Entries:
        rows, columns, values, lines = table.reshape(-1, matrix.ENTRY_SIZE).T
        return cls(rows.astype(np.intp), columns.astype(np.intp), values.copy(), lines.astype("i4"))

    def select(self, chosen: np.ndarray) -> Entries:
        return Entries(*(part[chosen] for part in self))

    def joined(self, other: Entries) -> Entries:
        return Entries(*map(np.concatenate, zip(self, other, strict=True)))


class Kernel:
    """A generated function. Its annotations give the arguments' C types; see `signatures.py`.

    `small` says that one call in Python takes less time than compiling would. `unrolls` says that
    its loops are short enough to be written out.
    """

    def __init__(self, function: Callable[..., None], small: bool, unrolls: bool) -> None:
        self.function, self.small, self._unrolls = function, small, unrolls

    def __call__(self, *arguments: Argument) -> None:
        if self.small:
            if isinstance(arguments[0], float):  # the time, which must divide as numpy's do
                arguments = (np.float64(arguments[0]), *arguments[1:])
            self._quietly(*arguments)
        else:
            self.run_compiled(*arguments)

    def run_in_python(self, t: float, *arguments: Argument) -> None:
        """Whatever its size, for a caller that will not call it often."""
        self._quietly(np.float64(t), *arguments)

    def run_compiled(self, *arguments: Argument) -> None:
        """Run the machine code. Leave out the arguments that have defaults, which it adds."""
        passed = [address_of(a) if isinstance(a, np.ndarray) else a for a in arguments]
        self.native(*passed, *self.function.__defaults__ or ())

    def entries(self, *arguments: Argument, compiled: bool = False) -> Entries:
        """Run a kernel whose last argument is a `Matrix`."""
        if self.small and not compiled:
            written = Matrix()
            self(*arguments, written)
            return Entries.from_table(np.array(written.entries, dtype=float))
        buffer = matrix.allocate(0)
        self.run_compiled(*arguments, buffer)
        buffer = matrix.allocate(int(buffer[matrix.COUNT]))
        self.run_compiled(*arguments, buffer)
        return Entries.from_table(buffer[matrix.HEADER_SIZE :])

    @cached_property
    def _quietly(self) -> Callable[..., None]:
        function = self.function
        if "convolve" in function.__code__.co_names:
            from epidsl.runtime.jit.convolution.linked import convolve_in_kernel

            function = rebind(function, {"convolve": convolve_in_kernel})
        return np.errstate(all="ignore")(function)

    @cached_property
    def address(self) -> int:
        """Of the machine code, which is built or read from the cache on first use."""
        return link(f"{self._unrolls} {self.identity()}", [__name__], self._build)

    def _build(self, symbol: str) -> bytes:
        if self._unrolls:
            from epidsl.runtime.jit.tracing import Untraceable, log_fallback
            from epidsl.runtime.jit.unrolling import build_unrolled

            try:
                return build_unrolled(self.function, symbol)
            except Untraceable as refusal:
                log_fallback(self.function, "is compiled by numba", refusal.reason)
        from epidsl.runtime.jit.numba_kernels import build_kernel

        return build_kernel(self.function, symbol)

    @cached_property
    def native(self) -> Callable[..., None]:
        """The machine code, which takes addresses in place of arrays."""
        kinds = [_IN_C[kind] for kind in argument_kinds(self.function)]
        function: Callable[..., None] = ctypes.CFUNCTYPE(None, *kinds)(self.address)
        return function

    def identity(self) -> str:
        """All that the machine code depends on: bytecode, argument types and named constants."""
        code, namespace = self.function.__code__, self.function.__globals__
        named = [
            (name, value if isinstance(value := namespace.get(name), int | float) else None)
            for name in code.co_names
        ]
        if "convolve" in code.co_names:
            from epidsl.runtime.jit.convolution.linked import convolve_symbol

            named.append((convolve_symbol(), None))
        kinds = [kind.value for kind in argument_kinds(self.function)]
        return repr((code.co_code, code.co_consts, code.co_varnames, kinds, named))
