"""SEIR in patches and ages, with dense contacts and sparse migration."""

from __future__ import annotations

import functools
import itertools
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from memory import output_and_peak_gb
from scipy import sparse
from scipy.integrate import solve_ivp
from timing import ATOL_SHARES, best_times, loosest, missing, report, settings_of_ours, take_ours

import epidsl

AGES, TIMES = 16, np.arange(366.0)
MODEL = """
time 0 to 365
index patch = 1 to {patches}
index age = 1 to 16
param C[age, age] = read("contacts.csv")
param people[patch, age] = read("people.csv")
param m[patch, patch] = read("links.csv")
param q = 0.05, sigma = 1/4, gamma = 1/5
compartment S[patch, age], E[patch, age], I[patch, age], R[patch, age]
infected E, I
init S[i, a] = people[i, a], I[1, a] = 1
let N[i, a] = S[i, a] + E[i, a] + I[i, a] + R[i, a]
S[i, a] -> E[i, a] @ q * S[i, a] * sum(C[a, b] * I[i, b] / N[i, b] for b in age)
E[i, a] -> I[i, a] @ sigma * E[i, a]
I[i, a] -> R[i, a] @ gamma * I[i, a]
migrate S, E, I, R from i to j in patch at m[i, j]
"""


@dataclass
class World:
    """Synthetic contacts, people and links, each patch linked to some others at random."""

    patches: int
    links: int

    def __post_init__(self) -> None:
        rng, n = np.random.default_rng(0), self.patches
        self.contacts = rng.uniform(0.2, 1.2, (AGES, AGES))
        self.people = rng.integers(500, 5000, (n, AGES)).astype(float)
        self.origins = np.repeat(np.arange(n), self.links)
        steps = [1 + rng.choice(n - 1, self.links, replace=False) for _ in range(n)]
        self.destinations = (self.origins + np.concatenate(steps)) % n
        self.rates = rng.uniform(0.0005, 0.005, len(self.origins))
        self.start = np.zeros((4, n, AGES))
        self.start[0], self.start[2, 0] = self.people, 1

    def write(self, folder: Path) -> Path:
        np.savetxt(folder / "contacts.csv", self.contacts, delimiter=",")
        np.savetxt(folder / "people.csv", self.people, "%d", ",")
        links = np.column_stack([self.origins + 1, self.destinations + 1, self.rates])
        np.savetxt(folder / "links.csv", links, "%d,%d,%.17g", header="from,to,value", comments="")
        (folder / "model.epi").write_text(MODEL.format(patches=self.patches))
        return folder / "model.epi"

    def moves(self) -> sparse.csr_array:
        arrivals = sparse.csr_array(
            (self.rates, (self.destinations, self.origins)), (self.patches,) * 2
        )
        return sparse.csr_array(arrivals - sparse.diags_array(arrivals.sum(axis=0)))


def with_numpy(world: World, method: str) -> Callable[[float, float], np.ndarray]:
    moves = sparse.block_diag([world.moves()] * 4, "csr")

    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        S, E, I, R = y = flat.reshape(world.start.shape)
        change = (moves @ y.reshape(-1, AGES)).reshape(y.shape)
        infection = 0.05 * S * ((I / (S + E + I + R)) @ world.contacts.T)
        change += [-infection, infection - E / 4, E / 4 - I / 5, I / 5]
        return change.ravel()

    y0 = world.start.ravel()
    return lambda rtol, atol: (
        solve_ivp(slope, (0, 365), y0, method, TIMES, rtol=rtol, atol=atol).y.T
    )


def with_diffrax(world: World, method: str, form: str) -> Callable[[float, float], np.ndarray]:
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    moves = world.moves()
    dense, contacts = jnp.array(moves.toarray()), jnp.array(world.contacts.T)

    def slope(t: float, y: jax.Array, args: None) -> jax.Array:
        S, E, I, _ = y
        infection = 0.05 * S * ((I / y.sum(axis=0)) @ contacts)
        local = jnp.stack([-infection, infection - E / 4, E / 4 - I / 5, I / 5])
        if form == "dense":
            return local + dense @ y
        moved = world.rates[:, None] * y[:, world.origins]
        return (local + moves.diagonal()[:, None] * y).at[:, world.destinations].add(moved)

    @jax.jit
    def solve(rtol: float, atol: float) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            getattr(diffrax, method)(),
            0.0,
            365.0,
            None,
            jnp.array(world.start),
            saveat=diffrax.SaveAt(ts=TIMES),
            stepsize_controller=diffrax.PIDController(rtol, atol),
            throw=False,
        ).ys

    return lambda rtol, atol: np.asarray(solve(rtol, atol)).reshape(len(TIMES), -1)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        _run(World(200, 6), Path(folder))
        _analyse(World(3000, 10), Path(folder))


def _run(world: World, folder: Path) -> None:
    model = epidsl.load(world.write(folder))
    truth = with_numpy(world, "DOP853")(1e-12, 1e-15)
    solvers = {f"numpy with {method}": with_numpy(world, method) for method in ("RK45", "DOP853")}
    what = "C: SEIR, 200 patches × 16 ages"
    for method in () if missing(what, "diffrax") else ("Tsit5", "Dopri5", "Dopri8"):
        for form in ("dense", "sparse"):
            solvers[f"diffrax {method}, {form}"] = with_diffrax(world, method, form)
    jobs: dict[Any, Callable[[], object]] = {}
    for (name, solve), share in itertools.product(solvers.items(), ATOL_SHARES):
        tol = loosest(lambda tol, solve=solve, s=share: solve(tol, s * tol), truth, 1e-6, 4)
        jobs[name, share] = functools.partial(solve, tol, share * tol)

    def table(**tolerances: float) -> np.ndarray:
        run = model.simulate(**tolerances)
        return np.stack([run[name] for name in "SEIR"], axis=1).reshape(truth.shape)

    for setting, chosen in settings_of_ours(table, truth, 1e-6, loosest_power=4).items():
        jobs[setting] = functools.partial(model.simulate, **chosen)
    best = best_times(jobs, rounds=10)
    ours = take_ours(best)
    for family, targets in (("diffrax", {"speed": 1.2, "aim": 3}), ("numpy", {})):
        if names := [name for name in best if name[0].startswith(family)]:
            peer = min(names, key=best.__getitem__)
            report(what, ours, best[peer], peer[0], **targets)


ANALYSIS = """
import sys, time, epidsl
start = time.perf_counter(); m = epidsl.load(sys.argv[1]); compiled = time.perf_counter()
r0 = m.r0(); done = time.perf_counter()
print(f"compiles in {compiled - start:.1f} s; R0 in {done - compiled:.1f} s")
"""


def _analyse(world: World, folder: Path) -> None:
    times, peak = output_and_peak_gb("-c", ANALYSIS, world.write(folder))
    what = f"SEIR, {world.patches} patches × 16 ages, {len(world.rates)} links"
    print(f"{what}: {times} and {peak:.2f} GB")
