import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.stats import gamma
from support import example, model, unwarned

import epidsl
from epidsl.runtime.jit.tracing import Untraceable, trace_kernel

DECAY = """
    time 0 to 10
    param half = 2 between 0 and top, top = 50, start = 3
    param rate = log(2) / half
    compartment X
    init X = 1 / start
    let flux = rate * X
    let inverse = 1 / (start - 1)
    loss: X -> @ rate * X
"""


@pytest.fixture(scope="module")
def sir():
    return example("sir")


@pytest.fixture(scope="module")
def decay():
    return model(DECAY)


def by_scipy(m, params, t):
    p = m.parameter_vector(params)
    options = {"t_eval": t, "rtol": 1e-12, "atol": 1e-14, "args": (p,)}
    return solve_ivp(m.rhs, t[[0, -1]], m.initial_state(params), "DOP853", **options).y


def test_sir_against_scipy(sir):
    values = pd.DataFrame({"beta": np.linspace(0.15, 0.6, 70), "N": np.geomspace(10, 1e9, 70)})
    run = sir.sweep(values, params={"gamma": 0.12}, rtol=1e-9)
    assert run["I"].shape == (70, 161) and run.stats["in_lanes"] == 70
    for k in (0, 33, 69):
        truth = by_scipy(sir, {**values.iloc[k], "gamma": 0.12}, run.t)
        np.testing.assert_allclose([run[name][k] for name in "SIR"], truth, rtol=1e-6)
    np.testing.assert_allclose(
        (run["S"] + run["I"] + run["R"]).T / values["N"].to_numpy(), 1, 1e-13
    )
    np.testing.assert_allclose(run.rt()[5], values["beta"][5] / 0.12 * run["S"][5] / values["N"][5])


@settings(max_examples=15)
@given(st.lists(st.floats(0, 3), min_size=1, max_size=700), st.randoms())
def test_bits_depend_on_no_neighbour(sir, betas, random):
    order = random.sample(range(3 * len(betas)), k=random.randint(1, 3 * len(betas)))
    betas = np.repeat(betas, 3)
    whole, some = sir.sweep({"beta": betas}), sir.sweep({"beta": betas[order]}, outputs="I")
    assert np.array_equal(whole["I"][order], some["I"])


@pytest.mark.parametrize("outputs", [None, ["flux", "X"]])
def test_dependent_parameters_lets_and_incidence(decay, outputs):
    half, start = np.geomspace(0.02, 40, 50)[:, None], np.linspace(2, 9, 50)[:, None]
    run = decay.sweep({"half": half[:, 0], "start": start[:, 0]}, outputs=outputs, rtol=1e-9)
    truth = 0.5 ** (run.t / half) / start  # down to 1e-151
    assert run.stats["in_lanes"] == 50
    for each in (run, pickle.loads(pickle.dumps(run))):
        np.testing.assert_allclose(each["X"], truth, rtol=1e-6)
        np.testing.assert_allclose(each["flux"], np.log(2) / half * truth, rtol=1e-6)
        np.testing.assert_allclose(each.incidence("loss")[:, 1:], -np.diff(truth), rtol=1e-6)
    assert not run.incidence("loss")[:, 0].any()


def test_a_swept_parameter_stops_following_and_atol_is_used(decay):
    run = decay.sweep({"rate": [1, 2]}, [0, 1], atol=1e-10)
    np.testing.assert_allclose(run["X"][:, 1], np.exp([-1, -2]) / 3, rtol=1e-6)
    assert decay.sweep({"start": [2, 4]}, [5], start=5)["X"].tolist() == [[0.5], [0.25]]


def test_invalid_samples_harm_no_other(decay):
    values = {"half": [2, 60, 60, 0, 2], "top": [50, 50, 70, 50, 50], "start": [3, 3, 3, 3, 0]}
    run = decay.sweep(values)
    assert run.ok.tolist() == [True, False, True, False, False]
    for table in (run["X"], run["flux"], run.incidence("loss")):
        assert np.isnan(table[~run.ok]).all() and np.isfinite(table[run.ok]).all()
    assert "sample 1: `half` is 60, outside its bounds" in run.stats["first_failure"]
    assert "3 failed" in repr(run) and "outside its bounds" in repr(run)
    assert decay.sweep({"top": [70, 55]}, params={"half": 60}).ok.tolist() == [True, False]
    with pytest.warns(epidsl.ModelWarning, match="W204: in sample 1") as caught:
        decay.sweep({"start": [2, 1, 1]})["inverse"]
    assert len(caught) == 1


def test_unusual_samples_go_to_the_ordinary_solver():
    m = unwarned("""
        param a = 0, drain = 0, k = 1
        compartment X, Y, Z
        init X = 1, Y = 1
        X' = a * X^2
        Y' = -drain
        Z' = k * (X - Z)
    """)
    values = {"a": [0.1, 1, 0, 0, 0], "drain": [0, 0, 1, 2, 0], "k": [1, 1, 1, 1, 1e4]}
    with pytest.warns(epidsl.ModelWarning, match="W202: in sample 2.*`Y` goes negative") as caught:
        run = m.sweep(values, [0, 0.5, 2])
    assert len(caught) == 1 and run.stats["in_lanes"] < 3
    assert run.ok.tolist() == [True, False, True, True, True]
    assert "blows up" in run.stats["first_failure"]
    np.testing.assert_allclose(run["X"][0], 1 / (1 - 0.1 * run.t), rtol=1e-6)
    np.testing.assert_allclose(run["Y"][3], 1 - 2 * run.t, atol=1e-9)
    np.testing.assert_allclose(run["Z"][4], [0, 1, 1], rtol=1e-5)


def test_troughs_pulses_and_empty_states():
    m = unwarned("""
        time 0 to 200
        param depth = 1, peak = 50, seed = 1
        compartment X, P
        init X = seed
        X' = depth * (t - 100) / 100 * X
        P' = exp(-(t - peak)^2)
    """)
    run = m.sweep({"depth": [1, 4, 4], "peak": [20.3, 111.1, 170], "seed": [1, 1, 0]}, rtol=1e-8)
    truth = np.exp(np.outer([1, 4], ((run.t - 100) ** 2 - 1e4) / 200))
    np.testing.assert_allclose(run["X"][:2], truth, rtol=1e-5)
    np.testing.assert_allclose(run["P"][:, -1], np.sqrt(np.pi), rtol=1e-6)
    assert not run["X"][2].any() and (run["P"] >= 0).all()


def test_a_long_chain_stays_in_lanes_and_is_never_negative():
    m = model("param k = 1\ncompartment E, I\ninit E = 1\nE -> I @ k * E stages 30")
    run = m.sweep({"k": [0.2, 1, 3]}, np.linspace(0, 8, 400))
    truth = gamma.cdf(run.t, 30, scale=1 / (30 * np.array([[0.2], [1], [3]])))
    np.testing.assert_allclose(run["I"], truth, atol=2e-6)
    assert (run["I"] >= 0).all() and (run["E"] >= 0).all() and run.stats["in_lanes"] == 3


FUNCTIONS = (
    "exp(-X) + log(1 + X) + sqrt(X) + sin(X) * cos(X) + tanh(X) + tan(X / 99) + X^a + 1 / X^2"
    " + abs(a - 2) + min(a, 0.5) + max(a, 0.4) + floor(3 * a) + ceil(a) + (1 - exp(-a * X))"
)


@pytest.mark.parametrize("rate", [FUNCTIONS, "if a > 0.5 then X else mod(7 * a, 2)"])
def test_every_function_in_lanes(rate):
    m = unwarned(f"param a = 1\ncompartment X\ninit X = 1\nX' = {rate}")
    run = m.sweep({"a": [0.3, 0.45, 0.9]}, [0, 0.5, 1], rtol=1e-10)
    assert run.stats["in_lanes"] == 3
    truth = [by_scipy(m, {"a": a}, run.t)[0] for a in (0.3, 0.45, 0.9)]
    np.testing.assert_allclose(run["X"], truth, rtol=1e-8)
    arguments = m._model.system.derivatives.function, (1, 1, 9, 1), 8, 1, "packed"
    if rate == FUNCTIONS:
        assert "fadd <8 x double>" in str(trace_kernel(*arguments))
    else:
        with pytest.raises(Untraceable):
            trace_kernel(*arguments)


def test_indexed_parameters_and_tables():
    m = model("""
        time 0 to 3
        index town = ["a", "b"]
        param k[town] = 1
        compartment X[town]
        init X = 1
        let total = sum(X[i] for i in town)
        X[i] -> @ k[i] * X[i]
    """)
    rates = np.array([[1.0, 2], [3, 4], [0, 1]])
    truth = np.exp(-rates[:, None] * np.arange(4)[:, None])
    for values in (rates, pd.DataFrame(rates[:, ::-1], columns=["b", "a"])):
        run = m.sweep({"k": values})
        np.testing.assert_allclose(run["X"], truth, rtol=1e-5)
    np.testing.assert_allclose(m.sweep({"k": rates[:, 0]})["X"][..., 1], truth[..., 0], rtol=1e-5)
    np.testing.assert_allclose(run.to_pandas().loc[(1, 2.0), "total"], truth[1, 2].sum(), 1e-5)
    assert run.to_xarray()["X"].dims == ("sample", "t", "town")
    assert run.plot("X").lines and run.plot_phase("X[a]", "total").lines
    with pytest.raises(ValueError, match=r"\(samples,\) or \(samples, 2\), not \(2, 3\)"):
        m.sweep({"k": rates.T})


def test_events_and_dates():
    m = model("""
        time 2021-01-01 to 2021-01-11
        param k = 1, day = 2021-01-03
        compartment X
        init X = 1
        let flux = k * X
        loss: X -> @ k * X
        at day: k = 0
    """)
    run = m.sweep({"day": pd.to_datetime(["2021-01-02", "2021-01-06"]), "k": [1, 0.5]})
    truth = np.exp(-np.array([[1], [0.5]]) * np.minimum(run.t, [[1], [5]]))
    k = np.array([[1], [0.5]]) * (run.t < [[1], [5]])
    np.testing.assert_allclose(run["X"], truth, rtol=1e-5)
    np.testing.assert_allclose(run["flux"], k * truth, rtol=1e-5)
    np.testing.assert_allclose(run.incidence("loss").sum(axis=1), 1 - truth[:, -1], rtol=1e-5)
    assert np.array_equal(run["k"], k)


def test_a_short_pulse_and_one_warning_of_an_input(tmp_path):
    (tmp_path / "rain.csv").write_text("t,rain\n0,1\n5,2\n")
    (tmp_path / "m.epi").write_text(
        'input rain = read("rain.csv")\nparam start = 1\ncompartment X\n'
        "-> X @ if start <= t < start + 0.001 then 1000 * rain else 0"
    )
    m = epidsl.load(tmp_path / "m.epi")
    with pytest.warns(epidsl.ModelWarning, match="W201") as caught:
        run = m.sweep({"start": [2.5, 77, 78]}, [0, 100])
    assert len(caught) == 1
    np.testing.assert_allclose(run["X"][:, 1], [1, 2, 2], rtol=1e-8)
    np.testing.assert_array_equal(run["rain"], [[1, 2]] * 3)


def test_memory_is_that_of_the_output(sir):
    betas = np.linspace(0.1, 1, 30_000)
    sir.sweep({"beta": betas[:2]})
    tracemalloc.start()
    kept = sir.sweep({"beta": betas}, outputs=["I"])["I"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.2 * kept.nbytes


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ({"bta": [1]}, {}, "did you mean 'beta'"),
        ({"beta": [1, 2], "gamma": [1]}, {}, "`beta` has 2, `gamma` has 1"),
        ({"beta": []}, {}, "empty"),
        ({}, {}, "at least one"),
        ([1, 2], {}, "must be a dict"),
        ({"beta": 1}, {}, "must be an array"),
        ({"beta": [1, np.nan]}, {}, "NaN"),
        ({"beta": ["high"]}, {}, "real numbers"),
        ({"beta": [1]}, {"params": {"beta": 1}}, "in both"),
        ({"beta": [1]}, {"outputs": ["J"]}, "unknown output"),
        ({"beta": [1]}, {"executor": 4}, "`executor` must be"),
        ({"beta": np.ones(10**6)}, {"times": range(10**5)}, "would take 2.4e\\+03 GB"),
    ],
)
def test_bad_arguments(sir, values, options, message):
    with pytest.raises(ValueError, match=message):
        sir.sweep(values, **options)


def test_a_sparse_table_is_swept_or_followed(tmp_path):
    (tmp_path / "links.csv").write_text("from,to,rate\na,b,1\n")
    (tmp_path / "m.epi").write_text("""
        index town = ["a", "b", "c"]
        param links[town, town] = read("links.csv", "rate"), scale = 1
        param m[i in town, j in town] = scale * links[i, j] between 0 and 5
        compartment X[town]
        init X["a"] = 1
        migrate X from j to i in town at m[j, i]
    """)
    m = epidsl.load(tmp_path / "m.epi")
    run = m.sweep({"scale": [1, 9, 2]}, [0, 1])
    np.testing.assert_allclose(run["X"][:, 1, 0], np.exp([-1, np.nan, -2]), rtol=1e-5)
    links = np.zeros((2, 3, 3))
    links[0, 0, 1], links[1, 0, 1:] = 3, 2
    run = m.sweep({"links": links}, [0, 1])
    np.testing.assert_allclose(run["X"][:, 1, 0], np.exp([-3, -4]), rtol=1e-5)


def test_space():
    m = model("""
        space x = -20 to 20 cells 400
        param D = 1
        compartment u
        init u = exp(-x^2 / 2)
        let twice = 2 * u
        diffuse u with D
    """)
    run = m.sweep({"D": [0.5, -1, 2]}, [0, 2])
    variance = 1 + 4 * np.array([[0.5], [np.nan], [2]])
    truth = np.exp(-(m.coords["x"] ** 2) / (2 * variance)) / np.sqrt(variance)
    np.testing.assert_allclose(run["twice"][:, 1], 2 * truth, atol=2e-3)
    assert "negative" in run.stats["first_failure"] and "1 failed" in repr(run)
