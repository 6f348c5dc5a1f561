"""Exact random runs of an SIR in 10,000 people; and how their cost grows with a network's size."""

from __future__ import annotations

from timing import MODELS, best_times, missing, report

import epidsl

RUNS = 1000
NETWORK = """
time 0 to 30
const n = 10
index town = 1 to n
compartment S[town], I[town], R[town]
init S = 990, I = 10
let N[i] = S[i] + I[i] + R[i]
S[i] -> I[i] @ 0.3 * S[i] * I[i] / N[i]
I[i] -> R[i] @ 0.1 * I[i]
X[i] -> X[i + 1] @ 0.01 * X[i]  for X in S, I, R  where i < n
"""


def rebop_runs():
    """Its inner Rust object, which is far faster than its wrapper in xarray."""
    from rebop import Gillespie

    sir = Gillespie()
    sir.add_reaction(0.3 / 10_000, ["S", "I"], ["I", "I"])
    sir.add_reaction(0.1, ["I"], ["R"])
    sir.gillespie.set_init({"S": 9990, "I": 10})
    return lambda: [sir.gillespie.run(160.0, 160, params={}, seed=seed) for seed in range(RUNS)]


def main() -> None:
    sir = epidsl.load(MODELS / "sir.epi")
    options = {"params": {"N": 10_000}, "initial": {"S": 9990, "I": 10}, "seed": 1}
    what = "E: 1,000 exact runs of SIR"
    jobs = {
        "exact": lambda: sir.simulate_stochastic(runs=RUNS, **options)["I"],
        "tau": lambda: sir.simulate_stochastic(runs=RUNS, method="tau", **options)["I"],
        "more": lambda: sir.simulate_stochastic(runs=10 * RUNS, **options)["I"],
    }
    if not missing(what, "rebop"):
        jobs["rebop"] = rebop_runs()
    best = best_times(jobs, rounds=5)
    if "rebop" in best:
        report(what, best["exact"], best["rebop"], "rebop, 1 thread", speed=1.5, aim=5)
    report("the same by leaps", best["tau"], best["exact"], "exact")
    report("ten times the runs", best["more"], best["exact"], "1,000 runs", cost=12)
    small, large = (epidsl.loads(NETWORK, const={"n": n}) for n in (300, 3000))
    best = best_times(
        {m: lambda m=m: m.simulate_stochastic(seed=1) for m in (small, large)}, rounds=3
    )
    report("an exact run in 3,000 towns", best[large], best[small], "300 towns", cost=12)
