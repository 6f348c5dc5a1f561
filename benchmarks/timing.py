"""How every figure is taken: loosest tolerance that meets the error, interleaved, best of many."""

from __future__ import annotations

import importlib.util
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

MODELS = Path(__file__).parent.parent / "models"


ATOL_SHARES = (1e-3, 1.0)
"""Each solver's absolute tolerance is tried at these shares of its relative one."""


def settings_of_ours(
    table: Callable[..., np.ndarray],
    truth: np.ndarray,
    error: float,
    shares: Sequence[float] = ATOL_SHARES,
    loosest_power: float = 2,
) -> dict[str, dict[str, float]]:
    """The loosest tolerances that meet the error, by default and with the peers' `atol`."""
    found = {}
    for share in (None, *shares):

        def options(rtol: float, share: float | None = share) -> dict[str, float]:
            return {"rtol": rtol} | ({"atol": share * rtol} if share else {})

        rtol = loosest(lambda rtol: table(**options(rtol)), truth, error, loosest_power)
        found[f"ours {share}"] = options(rtol)
    return found


def take_ours(best: dict[Any, float]) -> float:
    """Remove our settings' times from the table, and give the best."""
    return min(best.pop(name) for name in list(best) if str(name).startswith("ours"))


def loosest(
    solve: Callable[[float], np.ndarray], truth: np.ndarray, error: float, loosest_power: float = 2
) -> float:
    """The loosest tolerance at which each column is within `error` of its own peak."""
    peaks = abs(truth).max(axis=0)
    for tolerance in 10.0 ** -np.arange(loosest_power, 13, 0.25):
        if (abs(solve(tolerance) - truth) <= error * peaks).all():
            return float(tolerance)
    raise RuntimeError("no tolerance meets the error")


def best_times(
    jobs: Mapping[str, Callable[[], object]], rounds: int, repeats: int = 1
) -> dict[str, float]:
    best = dict.fromkeys(jobs, np.inf)
    for _ in range(rounds):
        for name, job in jobs.items():
            start = time.perf_counter()
            for _ in range(repeats):
                job()
            best[name] = min(best[name], (time.perf_counter() - start) / repeats)
    return best


def missing(what: str, package: str) -> bool:
    if is_missing := importlib.util.find_spec(package) is None:
        print(f"{what:44} the peer `{package}` is MISSING")
    return is_missing


def report(
    what: str,
    ours: float,
    theirs: float,
    peer: str,
    *,
    speed: float = 0,
    cost: float = 0,
    aim: float = 0,
) -> None:
    """One line of the table, against a least `speed` or a greatest `cost` where there is one."""
    if cost:
        ratio, target, met = (
            f"{ours / theirs:.2f}× its time",
            f"at most {cost}×",
            ours <= cost * theirs,
        )
    else:
        ratio, target, met = (
            f"{theirs / ours:.2f}× as fast",
            f"at least {speed}×",
            theirs >= speed * ours,
        )
    verdict = f"{target}: {'met' if met else 'MISSED'}" if speed or cost else ""
    if aim:
        is_reached = ours <= aim * theirs if cost else theirs >= aim * ours
        verdict += f"{'; ' * bool(verdict)}aim {aim}×: {'met' if is_reached else 'missed'}"
    print(f"{what:44} {_shown(ours):>9}  {peer:26} {_shown(theirs):>9}  {ratio:18} {verdict}")


def _shown(seconds: float) -> str:
    unit, scale = ("µs", 1e6) if seconds < 1e-3 else ("ms", 1e3) if seconds < 1 else ("s", 1)
    return f"{seconds * scale:.3g} {unit}"
