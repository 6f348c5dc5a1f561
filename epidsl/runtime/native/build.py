"""Compiles Python functions with numba into object files that stand alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba

from epidsl.runtime.native.library import target_machine

Function = TypeVar("Function", bound=Callable[..., Any])

# No fastmath, which would hide NaN. No exceptions and no allocation, which would need numba's
# runtime in the process that loads the code.
_FLAGS: dict[str, Any] = {
    "fastmath": False,
    "error_model": "numpy",
    "boundscheck": False,
    "_nrt": False,
}


def compiled(function: Function) -> Function:
    """Mark a function that only other machine code calls."""
    jit = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_FLAGS)
    return cast(Function, jit(function))


def object_file(function: Callable[..., Any], signature: Any, symbol: str) -> bytes:
    """Compile a function with C's calling convention, and export it as `symbol`."""
    if numba.config.DISABLE_JIT:
        raise RuntimeError("epidsl needs numba's compiler; unset NUMBA_DISABLE_JIT")
    callback = numba.cfunc(signature, **_FLAGS)(function)
    module = llvm.parse_assembly(callback.inspect_llvm())
    for value in (*module.functions, *module.global_variables):
        if value.name == callback.native_name:
            value.name = symbol
        elif not value.is_declaration:
            value.linkage = "internal"
    machine = target_machine()
    _drop_error_paths(module, machine)
    _require_standalone(module, function.__name__)
    return bytes(machine.emit_object(module))


def _drop_error_paths(module: Any, machine: Any) -> None:
    """With every callee private, LLVM can see that none raises, and drops the handlers."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_ipsccp_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_strip_dead_prototype_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))


def _require_standalone(module: Any, name: str) -> None:
    """LLVM aborts the process on a symbol that it cannot find, so look before linking."""
    foreign = [
        value.name
        for value in module.functions
        if value.is_declaration and value.name.startswith(("numba", "NRT", "Py"))
    ]
    if foreign:
        raise RuntimeError(f"the machine code of {name} needs numba's runtime: {foreign}")
