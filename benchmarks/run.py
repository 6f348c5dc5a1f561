"""Runs the benchmarks: `python benchmarks/run.py [NAME...]`."""

from __future__ import annotations

import importlib
import os
import platform
import sys
from importlib.metadata import distributions

import llvmlite.binding as llvm

LIBRARIES = "numba numpy scipy CyRK diffrax jax libroadrunner py-pde rebop"
WORKLOADS = (
    "small_model",
    "sweeps",
    "metapopulation",
    "space",
    "threads",
    "stiff_network",
    "stochastic",
    "fitting",
    "start_up",
    "growth",
    "analyses",
    "reports",
)


def main() -> None:
    chosen = sys.argv[1:] or WORKLOADS
    if not set(chosen) <= set(WORKLOADS):
        sys.exit(f"the benchmarks are {', '.join(WORKLOADS)}")
    installed = {each.name: each.version for each in distributions()}
    libraries = ", ".join(f"{name} {installed.get(name, 'MISSING')}" for name in LIBRARIES.split())
    machine = f"{llvm.get_host_cpu_name()} ({platform.machine()}), {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {libraries}")
    for name in chosen:
        importlib.import_module(name).main()


if __name__ == "__main__":
    main()
