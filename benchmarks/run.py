"""Runs the benchmarks: `python benchmarks/run.py [NAME...]`."""

from __future__ import annotations

import importlib
import os
import platform
import sys
from importlib.metadata import version

WORKLOADS = (
    "small_model",
    "sweeps",
    "metapopulation",
    "space",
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
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy"))
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {libraries}")
    for name in chosen:
        importlib.import_module(name).main()


if __name__ == "__main__":
    main()
