"""Elasticities, thresholds, type numbers, Rt and seasons."""

import numpy as np
import pytest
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


@pytest.mark.parametrize("r0", [1, 2.5])
def test_solving_for_a_parameter_that_r0_is_free_of(r0):
    with pytest.raises(epidsl.AnalysisError, match="R0 is 3 whatever the value of `N`"):
        example("sir").solve_for("N", r0=r0)
