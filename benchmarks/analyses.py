"""`epidsl analyze` on each bundled model, as a process of its own, with the solvers compiled."""

from __future__ import annotations

import subprocess
import time

from memory import output_and_peak_gb
from timing import MODELS

import epidsl

_MOST_SECONDS, _MOST_GB = 20, 1


def main() -> None:
    for method in ("explicit", "stiff"):
        epidsl.load(MODELS / "sir.epi").simulate(method=method)
    for path in sorted(MODELS.glob("*.epi")):
        start = time.perf_counter()
        try:
            _, peak = output_and_peak_gb("-m", "epidsl", "analyze", path, stderr=subprocess.DEVNULL)
        except subprocess.CalledProcessError:
            print(f"analyze {path.stem:36} failed: MISSED")
            continue
        seconds = time.perf_counter() - start
        verdict = "met" if seconds <= _MOST_SECONDS and peak <= _MOST_GB else "MISSED"
        target = f"at most {_MOST_SECONDS} s and {_MOST_GB} GB"
        print(f"analyze {path.stem:36} {seconds:7.1f} s  {peak:.2f} GB  {target}: {verdict}")
