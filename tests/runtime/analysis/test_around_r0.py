"""Elasticities, thresholds, type numbers, Rt and seasons."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import example, model, unwarned

import epidsl

VACCINE = """
    param beta = 0.5, days = 10, gamma = 1 / days, cover = 0.3 {}, spare = 0, mu = 0.01
    compartment S, V, E, I
    infected E, I
    -> S @ mu * (1 - cover) + spare
    -> V @ mu * cover
    S -> E @ beta * S * I
    E -> I @ E
    I -> @ gamma * I
    X -> @ mu * X  for X in S, V
"""


def test_elasticities_follow_dependent_parameters_and_the_disease_free_state():
    expected = {"beta": 1, "days": 1, "gamma": -1, "cover": -3 / 7, "spare": 0, "mu": 0}
    m = model(VACCINE.format(""))
    assert m.sensitivity() == pytest.approx(expected, abs=1e-7)
    assert m.sensitivity(at={"S": 1})["cover"] == 0
    with pytest.raises(ValueError, match="`of`"):
        m.sensitivity("peak")


def test_an_elasticity_at_a_bound():
    found = model(VACCINE.format("between 0 and 0.3")).sensitivity()
    assert found["cover"] == pytest.approx(-3 / 7, abs=1e-6)


def test_no_elasticity_where_births_and_deaths_must_balance():
    with pytest.warns(epidsl.ModelWarning, match="no derivative by mu, eta, kappa, alpha"):
        found = example("chikungunya_towns").sensitivity()
    assert np.isnan(found["eta"]).all() and found["m"].shape == (4, 4)
    assert found["beta"].sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("bounds", ["", "between 0 and 1"])
def test_solve_for(bounds):
    m = model(VACCINE.format(bounds))
    assert m.solve_for("cover", r0=1) == pytest.approx(0.8, rel=1e-10)
    assert m.solve_for("beta", r0=700, params={"days": 5}) == pytest.approx(200, rel=1e-10)
    assert m.solve_for("cover", r0=0.001) == pytest.approx(0.9998, rel=1e-10)
    with pytest.raises(epidsl.AnalysisError, match="no value of `cover`"):
        m.solve_for("cover", r0=6)


def test_type_reproduction():
    found = model(VACCINE.format("")).next_generation()
    assert found.type_reproduction("I") == found.type_reproduction("E") == pytest.approx(3.5)
    with pytest.raises(ValueError, match="not among the infected"):
        found.type_reproduction("S")
    birds = example("two_species_sis")
    with pytest.raises(epidsl.AnalysisError, match="by themselves"):
        birds.next_generation().type_reproduction("i_v")
    expected = 0.52 * 7 + 0.3 * 0.4 * 49 / (1 - 0.7)
    assert birds.next_generation({"beta_ll": 0.1}).type_reproduction("i_v") == pytest.approx(
        expected
    )


@pytest.mark.parametrize("force", ["I / N", "I / (S + I + R)", "share"])
def test_rt_of_an_sir_is_r0_times_the_susceptible_share(force):
    m = model(f"""
        param beta = 0.3
        compartment S, I, R
        infected I
        init S = 990, I = 10
        let N = S + I + R, share = I / N
        S -> I @ beta * S * {force}
        I -> R @ I / 10  stages 2
        at 20: beta = 0.2
    """)
    run = m.simulate(range(50), outputs=["S"])
    assert_allclose(run.rt(), np.where(run.t < 20, 3, 2) * run["S"] / 1000, rtol=1e-12)


@pytest.mark.parametrize("risk", ["1 - exp(-I / N)", "1 - exp(-I / (S + I + R))", "1 - escape"])
def test_rt_follows_a_risk_that_vanishes_by_cancelling(risk):
    m = model(f"""
        compartment S, I, R
        infected I
        init S = 990, I = 10
        let N = S + I + R, escape = exp(-I / N)
        S -> I @ 0.3 * S * ({risk})
        I -> R @ I / 10
    """)
    run = m.simulate(range(50))
    assert_allclose(run.rt(), 3 * run["S"] / 1000 * np.exp(-run["I"] / 1000), rtol=1e-12)


IMPORTED = """
    param beta = 0.3, iota = 0.002, N0 = 1000
    compartment S, I, R
    infected I
    init S = 990, I = 10
    let N = S + I + R, foi = beta * I / N + iota, rest = N - (S + R)
    S -> I @ {}
    I -> R @ I / 10
"""


@pytest.mark.parametrize(
    ("rate", "r0"),
    [
        ("beta * S * (I + iota) / N", 3),
        ("S * foi", 3),
        ("iota * S + beta * S * I / N", 3),
        ("(N0 - I - R) * (beta * I + iota * R) / (S + I + R)", 3),
        ("if t < 0 then iota * S else beta * S * I / N", 3),
        ("beta * S * (N - S - R) / N", 3),
        ("beta * S * (rest + iota) / N", 3),
        ("beta * S * (1 - S / N - R / N)", 3),
        ("iota * S", 0),
        ("iota * (N0 - I - R) * N / N0", 0),
    ],
)
def test_rt_of_a_rate_that_does_not_plainly_vanish(rate, r0):
    run = unwarned(IMPORTED.format(rate)).simulate(range(50))
    assert_allclose(run.rt(), r0 * run["S"] / 1000, rtol=1e-9)


def test_rt_with_imported_cases_inside_a_sum_and_a_risk():
    m = unwarned("""
        index a = 1 to 2
        compartment S[a], I[a]
        infected I
        init S = 495, I = 5
        let N = sum(S[j] + I[j] for j in a), force = sum(0.3 * (I[j] + 2) / N for j in a)
        S[a] -> I[a] @ S[a] * (1 - exp(-force))
        I[a] -> S[a] @ I[a] / 10
    """)
    run = m.simulate(range(20))
    share = run["S"].sum(axis=1) / 1000
    assert_allclose(run.rt(), 3 * share * np.exp(-0.3 * (1.004 - share)), rtol=1e-9)


@pytest.mark.parametrize(
    "rate", ["beta * S * (N0 - S - R) / N0", "S * (1 - S / N0)", "S * foi * (1 + I / N)"]
)
def test_rt_names_a_flow_that_it_cannot_read(rate):
    run = unwarned(IMPORTED.format(rate)).simulate([0, 1])
    with pytest.raises(epidsl.AnalysisError, match=r"drive `S -> I .*line 6"):
        run.rt()


@pytest.mark.parametrize("name", ["ross", "superinfection", "malaria", "two_city_sis"])
def test_rt_is_one_at_an_endemic_state(name):
    assert example(name).simulate([0, 1e5], rtol=1e-9).rt()[-1] == pytest.approx(1, rel=1e-6)


SEASONAL = """
    param beta = 0.09
    compartment S, E, I
    infected {}
    init S = 0.999, I = 0.001
    let season = {}
    {}
    I -> S @ I / 10
"""


@pytest.mark.parametrize(
    "season", ["1 + 0.3 * cos(2 * pi * t / 365)", "if mod(t, 365) < 36.5 then 10 else 0"]
)
def test_a_seasonal_sir_has_its_mean_r0(season):
    m = model(SEASONAL.format("I", season, "S -> I @ beta * season * S * I\n    E -> @ E"))
    assert m.r0(period=365) == pytest.approx(0.9, rel=1e-7)
    with pytest.warns(epidsl.ModelWarning, match="period="):
        assert m.r0() > 1.16
    with pytest.raises(epidsl.AnalysisError, match="does not repeat"):
        m.r0(period=300)


def test_latency_and_seasonal_births_against_a_monodromy_matrix():
    m = model("""
        compartment S, E, I
        infected E, I
        init S = 5
        -> S @ 1e-3 * (1 + 0.9 * sin(2 * pi * t / 50))
        S -> @ 1e-3 * S
        S -> E @ 0.3 * (1 + cos(2 * pi * t / 50)) * S * I
        E -> I @ E / 20
        I -> @ I / 5
    """)
    w = 2 * np.pi / 50

    def growth(r):
        def slope(t, x):
            S = 1 + 0.9e-3 * (1e-3 * np.sin(w * t) - w * np.cos(w * t)) / (1e-6 + w**2)
            matrix = [[-0.05, 0.3 * (1 + np.cos(w * t)) * S / r], [0.05, -0.2]]
            return (matrix @ x.reshape(2, 2)).ravel()

        end = solve_ivp(slope, (0, 50), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
        return abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    assert m.r0(period=50) == pytest.approx(brentq(growth, 0.5, 3), rel=1e-6)


def test_a_period_for_a_constant_model_changes_nothing():
    assert example("malaria").r0(period=365) == pytest.approx(4.440223, rel=1e-6)
    with pytest.raises(epidsl.AnalysisError, match="no disease-free state"):
        example("free_pathogen").r0(period=1)


def test_an_input_must_cover_the_period_and_repeat_with_it(tmp_path):
    (tmp_path / "f.csv").write_text("t,f\n0,3\n100,1\n200,1\n300,3\n")
    m = model(
        f'input f = read("{tmp_path / "f.csv"}")\ncompartment I\ninfected I\n-> I @ f * I\nI -> @ I'
    )
    assert m.r0(period=400) == pytest.approx(2) and m.r0(period=300) == pytest.approx(5 / 3)
    for period, message in ((800, "does not cover"), (100, "does not repeat")):
        with pytest.raises(epidsl.AnalysisError, match=message):
            m.r0(period=period)


@pytest.mark.parametrize("r0", [1, 2.5])
def test_solving_for_a_parameter_that_r0_is_free_of(r0):
    with pytest.raises(epidsl.AnalysisError, match="R0 is 3 whatever the value of `N`"):
        example("sir").solve_for("N", r0=r0)
