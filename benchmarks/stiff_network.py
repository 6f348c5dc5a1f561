"""SEIR in patches with a free pathogen that turns over in minutes: thousands of stiff states."""

from __future__ import annotations

import functools
import tempfile
from pathlib import Path

from metapopulation import World
from timing import best_times, report

import epidsl

PATHOGEN = """
compartment P[patch, age]
-> P[i, a] @ 2000 * I[i, a]
P[i, a] -> @ 2000 * P[i, a]
S[i, a] -> E[i, a] @ 1e-5 * S[i, a] * P[i, a]
"""


def main() -> None:
    models = {}
    with tempfile.TemporaryDirectory() as folder:
        for count in (20, 200):
            path = World(count, 6).write(Path(folder))
            path.write_text(path.read_text(encoding="utf-8") + PATHOGEN, encoding="utf-8")
            models[count] = epidsl.load(path)
            models[count].simulate([0, 1e-6], method="stiff")
    jobs = {count: model.simulate for count, model in models.items()}
    jobs["explicit"] = functools.partial(models[20].simulate, method="explicit")
    best = best_times(jobs, rounds=1)
    report("a stiff network of 1,600 states", best[20], best["explicit"], 'method="explicit"')
    report("one of 16,000 states", best[200], best[20], "1,600 states", cost=12)
