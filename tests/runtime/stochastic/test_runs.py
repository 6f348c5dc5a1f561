import multiprocessing
import pickle
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
from click.testing import CliRunner
from support import MODELS, example, model

import epidsl
from epidsl.cli import main

both = pytest.mark.parametrize("method", ["exact", "tau"])


@both
def test_an_event_fires_at_its_threshold_and_sets_a_parameter_for_that_run(method):
    m = model("""
        param rate = 1, seen = 0, twice = 2 * seen
        compartment X
        let shown = twice
        init X = 100
        X -> 2 X @ rate * X
        when X >= 20000: rate = 0, seen = t
    """)
    run = m.simulate_stochastic([0, 1, 9], runs=300, seed=1, method=method)
    assert abs(run["X"][:, 2] - 20_000).max() <= (0 if method == "exact" else 20)
    assert (run["rate"] == [1, 1, 0]).all() and (run["shown"] == 2 * run["seen"]).all()
    waits = 1 / np.arange(100, 20_000)
    assert run["seen"][:, 2].mean() == pytest.approx(
        waits.sum(), abs=4 * np.sqrt((waits**2).sum() / 300)
    )


@both
def test_events_in_time_round_their_results_and_keep_totals(method):
    m = model("""
        index age = 1 to 3
        param mark = 0
        compartment S[age], E[age], V[age], W[age], X
        init S[a] = 10 * a + 3, E = 7, X = 5
        E[a] -> @ 0 * E[a] stages 2
        at 0 every 2: S[a] = S[a] / 3, V[a] = V[a] + S[a] / 3,
            W[a] = W[a] + S[a] / 3, E[a] = E[a] / 3
        when t^2 > X: mark = t, X = X + 0 * mark
    """)
    run = m.simulate_stochastic([0, 1, 2, 3], seed=1, method=method)
    assert (run["S"] + run["V"] + run["W"] == [13, 23, 33]).all()
    assert all((run[name] % 1 == 0).all() for name in m.compartments)
    assert abs(run["S"][0, 0] - np.array([13, 23, 33]) / 3).max() < 1
    first, _, second, _ = run["E"][0]
    assert abs(first - 7 / 3).max() < 1 and abs(second - first / 3).max() < 1
    assert run["mark"][0, -1] == pytest.approx(5**0.5, rel=1e-12)


@both
def test_a_seed_gives_the_same_runs_however_they_are_shared_out(method):
    m, options = example("sir"), {"seed": 11, "method": method}
    run = m.simulate_stochastic(runs=150, **options)
    with ThreadPoolExecutor(3) as pool:
        assert (m.simulate_stochastic(runs=150, executor=pool, **options)["I"] == run["I"]).all()
    assert (m.simulate_stochastic(runs=7, **options)["I"] == run["I"][:7]).all()
    assert len({row.tobytes() for row in run["I"][run["R"][:, -1] > 100]}) > 80
    unseeded = m.simulate_stochastic(runs=20, method=method)
    assert (unseeded["I"] != run["I"][:20]).any()
    again = m.simulate_stochastic(runs=20, method=method, seed=unseeded.stats["seed"])
    assert (again["I"] == unseeded["I"]).all()


def test_a_process_pool_gives_the_same_runs():
    m = model((MODELS / "sir.epi").read_text() + "\nat 20: beta = beta / 2")
    here = m.simulate_stochastic(runs=40, seed=5)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = m.simulate_stochastic(runs=40, seed=5, executor=pool)
    assert (there["I"] == here["I"]).all() and (there["beta"][:, -1] == 0.15).all()


def test_what_the_result_gives():
    run = example("sir").simulate_stochastic(runs=30, seed=1, initial={"I": 20, "S": 980})
    assert run["I"].shape == run.incidence("infection").shape == (30, 161) and run.ok.all()
    assert (run.incidence("infection")[:, 1:] == -np.diff(run["S"])).all()
    assert run.to_pandas().loc[(4, 30), "I"] == run["I"][4, 30]
    assert run.to_xarray()["R"].dims == ("run", "t") and "30 runs" in repr(run)
    assert run.rt()[:, 25] == pytest.approx(3 * run["S"][:, 25] / 1000)
    ax = run.plot("I")
    assert (ax.lines[0].get_ydata() == np.median(run["I"], axis=0)).all() and len(
        ax.collections
    ) == 2
    assert len(run.plot_phase("S", "I").lines) == 32
    plt.close("all")
    assert (
        pickle.loads(pickle.dumps(run)).incidence("recovery") == run.incidence("recovery")
    ).all()


def test_the_command_line():
    arguments = ["run", str(MODELS / "sir.epi"), "--seed", "3"]
    lines = CliRunner().invoke(main, [*arguments, "--runs", "2"]).stdout.split()
    assert lines[0] == "run,t,S,I,R" and len(lines) == 1 + 2 * 161
    expected = example("sir").simulate_stochastic(runs=2, seed=3)["I"].ravel()
    assert (np.loadtxt(lines[1:], delimiter=",")[:, 3] == expected).all()
    assert CliRunner().invoke(main, arguments).exit_code == 2


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ross", {}, "needs flows"),
        ("kendall", {}, "space"),
        ("sir", {"initial": {"I": 0.5}}, "whole numbers.*`I` starts at 0.5"),
        ("sir", {"initial": {"I": -1}}, "whole numbers"),
        ("sir", {"runs": 0}, "`runs`"),
        ("sir", {"runs": 10**9}, "GB"),
        ("sir", {"seed": 1.5}, "`seed`"),
        ("sir", {"method": "gillespie"}, "`method`"),
        ("sir", {"executor": 4}, "`executor`"),
    ],
)
def test_bad_arguments(name, options, message):
    with pytest.raises(ValueError, match=message):
        example(name).simulate_stochastic(**options)


@both
def test_runs_that_cannot_go_on(method):
    m = model(
        "param a = 1, b = 0\ncompartment X\ninit X = 3\ngrowth: -> X @ a * (5.5 - X) + b / (4 - X)"
    )
    for params, rate in (({}, "-0.5"), ({"b": 1}, "inf")):
        with pytest.raises(epidsl.SimulationError, match=f"`growth.*has the rate {rate}"):
            m.simulate_stochastic([0, 100], seed=1, method=method, params=params)
    with pytest.raises(epidsl.SimulationError, match="takes `X` below zero"):
        model("compartment X\nat 1: X = X - 2").simulate_stochastic([0, 2], method=method)


def test_growth_without_end_is_stopped():
    m = model("compartment X\ninit X = 9\nX -> 2 X @ X")
    with pytest.raises(epidsl.SimulationError, match="`X` passes 9e15"):
        m.simulate_stochastic([0, 99], method="tau")
    threading.Timer(1.0, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        m.simulate_stochastic([0, 99], runs=2)
