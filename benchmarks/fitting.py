"""Fits with their intervals, warm, from starting values that are far off."""

from __future__ import annotations

import functools

import pandas
from timing import MODELS, best_times

import epidsl

_MOST_SECONDS = 1.0
# Boys in bed with influenza at a boarding school, each day from 22 January 1978.
_IN_BED = (3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4)
_SCHOOL = {
    "Poisson": ("observe in_bed ~ poisson(I)", []),
    "negative binomial": ("param k = 10\nobserve in_bed ~ negbin(I, k)", ["k"]),
    "least squares": ("param sd = 10\nobserve in_bed ~ normal(I, sd)", ["sd"]),
}


def main() -> None:
    sir = (MODELS / "sir.epi").read_text(encoding="utf-8")
    data = pandas.DataFrame({"day": range(1, 15), "in_bed": _IN_BED})
    jobs = {
        f"boarding school, {name}": functools.partial(
            epidsl.loads(sir + lines).fit, data, ["beta", "gamma", *more], params={"N": 763}
        )
        for name, (lines, more) in _SCHOOL.items()
    }
    for what, seconds in best_times(jobs, rounds=5).items():
        verdict = "met" if seconds <= _MOST_SECONDS else "MISSED"
        print(f"fit {what:40} {seconds:7.2f} s  at most {_MOST_SECONDS:g} s: {verdict}")
