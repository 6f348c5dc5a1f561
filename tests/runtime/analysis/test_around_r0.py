"""Elasticities, thresholds, type numbers, Rt and seasons."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import example, model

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
