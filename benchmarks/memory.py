"""The peak memory of a command, whatever this process has used."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

# On Linux a process inherits its parent's peak, so a small process starts the command.
_STARTER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def output_and_peak_gb(
    *python_arguments: str | Path, stderr: int | None = None
) -> tuple[str, float]:
    command = [sys.executable, "-c", _STARTER, sys.executable, *python_arguments]
    printed = subprocess.check_output(command, stderr=stderr, text=True)
    output, _, kibibytes = printed.rstrip().rpartition("\n")
    return output, 1024 * int(kibibytes) / 1e9
