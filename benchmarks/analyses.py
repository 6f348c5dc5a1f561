"""`epidsl analyze` on each bundled model, as a process of its own, with the solvers compiled."""

from __future__ import annotations

import os
import subprocess
import sys
import time

from timing import MODELS

import epidsl

_MOST_SECONDS, _MOST_GB = 20, 1


def main() -> None:
    for method in ("explicit", "stiff"):
        epidsl.load(MODELS / "sir.epi").simulate(method=method)
    for path in sorted(MODELS.glob("*.epi")):
        start, quiet = time.perf_counter(), subprocess.DEVNULL
        command = [sys.executable, "-m", "epidsl", "analyze", str(path)]
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=quiet, stderr=quiet).pid, 0)
        seconds, peak = time.perf_counter() - start, usage.ru_maxrss / 1e6
        verdict = (
            "met" if not status and seconds <= _MOST_SECONDS and peak <= _MOST_GB else "MISSED"
        )
        target = f"at most {_MOST_SECONDS} s and {_MOST_GB} GB"
        print(f"analyze {path.stem:36} {seconds:7.1f} s  {peak:.2f} GB  {target}: {verdict}")
