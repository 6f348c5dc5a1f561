"""`epidsl report` on each bundled model, as a process of its own."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import MODELS

_MOST_SECONDS = 60


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder) / "report.html"
        for path in sorted(MODELS.glob("*.epi")):
            start = time.perf_counter()
            command = [sys.executable, "-m", "epidsl", "report", str(path), "-o", str(page)]
            status = subprocess.run(command, capture_output=True, check=False).returncode
            seconds = time.perf_counter() - start
            verdict = "met" if not status and seconds <= _MOST_SECONDS else "MISSED"
            print(f"report {path.stem:37} {seconds:7.1f} s  at most {_MOST_SECONDS} s: {verdict}")
