"""What a run promises about tiny, empty and vanishing states."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import both_methods, example, model

import epidsl


def reference(slope, times, y0, **options):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-13} | options
    return solve_ivp(slope, (times[0], times[-1]), y0, t_eval=times, **options).y


@pytest.mark.parametrize("method", ["auto", "explicit", "stiff"])
@pytest.mark.parametrize("atol", [None, 1e-6])
def test_free_pathogen_is_never_negative_or_revived(method, atol):
    run = example("free_pathogen").simulate(np.linspace(0, 300, 3001), method=method, atol=atol)
    assert min(run[name].min() for name in "xyv") >= 0
    assert (np.diff(run["v"][300:]) < 0).all()
    if atol is None:
        assert run["x"][200:].max() < 1e-100
        assert run["x"][-1] == 0


@both_methods
def test_recovery_from_a_trough(method):
    m = model("compartment x\ninit x = 1\nx' = (t - 10) * x")
    t = np.linspace(0, 20, 41)
    exact = np.exp(t**2 / 2 - 10 * t)
    assert exact.min() < 1e-20
    assert_allclose(m.simulate(t, method=method)["x"], exact, rtol=1e-5)


@both_methods
def test_second_epidemic_comes_on_time_after_a_deep_trough(method):
    m = model("""
        param beta = 1.5, gamma = 0.5, mu = 0.0005
        compartment S, I, R
        init S = 1 - 1e-3, I = 1e-3
        S -> I @ beta * S * I
        I -> R @ gamma * I
        -> S @ mu
        X -> @ mu * X  for X in S, I, R
    """)
    t = np.linspace(0, 1500, 301)

    def in_logs(_, y):
        return [0.0005 * (1 - y[0]) - 1.5 * y[0] * np.exp(y[1]), 1.5 * y[0] - 0.5005]

    exact = np.exp(reference(in_logs, t, [0.999, np.log(1e-3)], max_step=1)[1])
    assert exact.min() < 1e-20 and exact[200:].max() > 1e-3
    assert_allclose(m.simulate(t, method=method)["I"], exact, rtol=1e-3)


@both_methods
@pytest.mark.parametrize("people", [1.0, 1e9])
def test_one_case_in_a_billion(method, people):
    m = model("""
        param N = 1
        compartment S, E, I, R
        init S = N * (1 - 1e-9), I = N * 1e-9
        S -> E @ 0.6 * S * I / N
        E -> I @ E / 4
        I -> R @ I / 5
    """)

    def seir(_, y):
        return [-0.6 * y[0] * y[2], 0.6 * y[0] * y[2] - y[1] / 4, y[1] / 4 - y[2] / 5]

    t = np.arange(301.0)
    run = m.simulate(t, params={"N": people}, method=method)
    assert_allclose(
        run["I"] / people, reference(seir, t, [1 - 1e-9, 0, 1e-9], atol=1e-24)[2], rtol=1e-5
    )
    assert_allclose(sum(run[name] for name in "SEIR"), people, rtol=1e-13)


@both_methods
def test_a_faint_seed_grows_on_time(method):
    m = model("compartment a, b, c\na' = 1e-30\nb' = a\nc' = b + 3 * c")
    t = np.arange(21.0)
    exact = 1e-30 * (np.expm1(3 * t) - 3 * t - 4.5 * t**2) / 27
    assert_allclose(m.simulate(t, method=method)["c"], exact, rtol=1e-4)


@both_methods
def test_a_long_chain_from_zero(method):
    from scipy.stats import poisson

    m = model("""
        index k = 0 to 199
        compartment X[k]
        init X[0] = 1
        X[k] -> X[k + 1] @ X[k]  where k < last(k)
    """)
    t = np.arange(61.0)
    run = m.simulate(t, method=method)
    assert run["X"].min() >= 0
    assert_allclose(run["X"], poisson.pmf(np.arange(200), t[:, None]), rtol=1e-5, atol=1e-9)
    assert_allclose(run["X"].sum(axis=1), 1, rtol=1e-12)


@both_methods
@pytest.mark.parametrize(
    "rate",
    [
        "beta * S[a] * I[a] / N[a]",
        "beta / N[a] * S[a] * I[a]",
        "contact[a] * S[a] * I[a]",
        "S[a] * (beta * I[a] / N[a])",
        "S[a] * (beta / (2 * N[a]) + beta / (2 * N[a] + 0 * I[a])) * I[a]",
        "S[a] * sum(beta * I[b] / N[b] for b in group where b == a)",
    ],
)
def test_an_empty_group_is_harmless(rate, method):
    m = model(f"""
        index group = 1 to 2
        param beta = 0.3
        compartment S[group], I[group], R[group]
        infected I
        init S[1] = 999, I[1] = 1
        let N[a] = S[a] + I[a] + R[a], contact[a] = beta / N[a]
        S[a] -> I[a] @ {rate}
        I[a] -> R[a] @ I[a] / 10
    """)
    assert_allclose(m.simulate([0, 160], method=method)["S"][-1], [59.454198, 0], rtol=1e-6)
    assert m.r0() == pytest.approx(3, rel=1e-13)
    assert np.isfinite(m.jacobian(0, m.initial_state(), m.parameter_vector())).all()


def test_a_quantity_over_itself_is_zero_where_it_is():
    m = model("compartment x, y\ninit x = 0\nx' = 0 * y\ny' = 2 * x / x")
    assert m.simulate([0, 1])["y"][-1] == 0
    assert m.simulate([0, 1], initial={"x": 3})["y"][-1] == pytest.approx(2)


POWER = """
    param p = 1
    compartment S, E, I
    init S = 1
    S -> E @ S * I^p / 2
    E -> I @ E
    I -> @ I / 4
"""


@both_methods
@pytest.mark.parametrize("p", [0.5, 1, 1.5, 2])
def test_a_power_of_no_infected(p, method):
    m, t = model(POWER), np.arange(21.0)
    assert not m.simulate(t, params={"p": p}, method=method)["I"].any()

    def slope(_, y):
        new = y[0] * max(y[2], 0) ** p / 2
        return [-new, new - y[1], y[1] - y[2] / 4]

    run = m.simulate(t, params={"p": p}, initial={"E": 0.1}, method=method)
    assert_allclose(run["I"], reference(slope, t, [1, 0.1, 0])[2], rtol=1e-5)


@pytest.mark.parametrize(("p", "expected"), [(1, 0.5), (2, 0), (1.5, 0)])
def test_the_slope_of_a_power_at_zero(p, expected):
    m = model(POWER)
    assert m.jacobian(0, m.initial_state(), m.parameter_vector({"p": p}))[1, 2] == expected


@both_methods
@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        ("sqrt(x)", lambda t: np.maximum(1 - t / 2, 0) ** 2),
        ("if x > 0 then 0.4 else 0", lambda t: np.maximum(1 - 0.4 * t, 0)),
        ("min(0.5, x)", lambda t: np.where(t < 1, 1 - t / 2, np.exp(1 - t) / 2)),
    ],
)
def test_running_dry(rate, exact, method):
    t = np.linspace(0, 6, 19)
    run = model(f"compartment x, y\ninit x = 1\nx -> y @ {rate}").simulate(t, method=method)
    assert run["x"].min() >= 0
    assert_allclose(run["x"], exact(t), atol=1e-5)
    assert_allclose(run["x"] + run["y"], 1, rtol=1e-12)


@both_methods
def test_a_state_that_the_equations_take_below_zero_goes_there(method):
    m = model("compartment x, v\ninit x = 1\nx' = v\nv' = -x")
    t = np.linspace(0, 20, 101)
    with pytest.warns(epidsl.ModelWarning, match="`v` goes negative near t = 0"):
        run = m.simulate(t, method=method)
    assert_allclose(run["x"], np.cos(t), atol=1e-5)


def test_saturating_rates_keep_small_numbers():
    m = model("""
        param q = 0.5
        compartment x, y, z
        init x = 1e-30, y = 1e-30, z = 1e-30
        x -> @ 1 - exp(-x)
        y -> @ log(1 + y)
        z -> @ 1 - (1 - q)^z
    """)
    run = m.simulate([0, 1])
    assert_allclose(
        [run[name][-1] for name in "xyz"], 1e-30 * np.array([1 / np.e, 1 / np.e, 0.5]), rtol=1e-6
    )


@pytest.mark.filterwarnings("ignore::epidsl.ModelWarning")
def test_a_state_lost_in_round_off_does_not_stall_the_run():
    m = model("compartment x\ninit x = 1\nx' = 1 - (1 + x)^2")
    t = np.arange(201.0)
    run = m.simulate(t)
    assert_allclose(run["x"], 2 / (3 * np.exp(2 * t) - 1), rtol=1e-5, atol=1e-13)
    assert run.stats["steps"] < 1e6


@pytest.mark.parametrize("rtol", [1e-5, 2e-6, 9e-7, 1e-8])
def test_outputs_inside_long_steps_are_as_accurate_as_their_ends(rtol):
    """Once the fast mode has died away, steps grow until it stirs again in the interpolant."""
    m = model("""
        param beta = 0.4
        compartment S, E, I
        init S = 1e6 - 200, I = 200
        S -> E @ beta * S * I / 1e6
        E -> I @ E / 3
        I -> @ I / 5
    """)

    def seir(_, y):
        new = 0.4 * y[0] * y[2] / 1e6
        return [-new, new - y[1] / 3, y[1] / 3 - y[2] / 5]

    times = np.linspace(0, 60, 241)
    truth = reference(seir, times, m.initial_state())[1]
    assert_allclose(m.simulate(times, rtol=rtol)["E"], truth, rtol=2 * rtol)
    assert_allclose(m.sweep({"beta": [0.4]}, times, rtol=rtol)["E"][0], truth, rtol=2 * rtol)
