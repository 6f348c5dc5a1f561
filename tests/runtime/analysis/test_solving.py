"""`solve_for` and `sensitivity` in any units, and far from where they start."""

from itertools import product

import pytest
from support import model

import epidsl

STRAINS = """
    param beta = 2e-10, other = 0, N = 1e9, gamma = 0.1, K = 0
    compartment S, I, J
    infected I, J
    init S = N
    S -> I @ beta * S * I / (1 + K * beta)
    S -> J @ other * S * J / N
    I -> S @ gamma * I
    J -> S @ J
"""


@pytest.mark.parametrize(
    ("N", "start", "period"),
    [*product([1e-12, 1e16], [0, 1e-35, 1, 1e25], [None]), (1e16, 0, 7), (1e16, 1e-9, 7)],
)
def test_a_threshold_many_decades_from_the_start(N, start, period):
    found = model(STRAINS).solve_for("beta", r0=1, params={"beta": start, "N": N}, period=period)
    assert found == pytest.approx(0.1 / N, rel=1e-9, abs=0)


@pytest.mark.parametrize("start", [0, 1e-30, 1e20])
def test_r0_may_be_flat_because_another_strain_leads_or_a_rate_saturates(start):
    params = {"beta": start, "other": 0.7, "K": 1e9}
    found = model(STRAINS).solve_for("beta", r0=1, params=params)
    assert found == pytest.approx(1 / 9e9, rel=1e-9, abs=0)


def test_a_target_under_the_leading_strain_is_out_of_reach():
    params = {"beta": 1e20, "other": 0.7, "K": 1e9}
    with pytest.raises(epidsl.AnalysisError, match=r"those tried gave 0\.7 to 10$"):
        model(STRAINS).solve_for("beta", r0=0.5, params=params)


@pytest.mark.parametrize("start", [0, 1e20])
def test_a_rate_at_whose_zero_there_is_no_r0(start):
    found = model(STRAINS).solve_for("gamma", r0=1, params={"gamma": start})
    assert found == pytest.approx(0.2, rel=1e-9)


def test_a_hump_far_below_the_start():
    m = model(
        "param v = 1e9\ncompartment I\ninfected I\n-> I @ 5 * sqrt(v) * I\nI -> @ (1 + v) * I"
    )
    assert m.solve_for("v", r0=2) == pytest.approx(4, rel=1e-9)


@pytest.mark.parametrize("N", [1e-12, 1e16])
def test_elasticities_in_any_units(N):
    found = model(STRAINS).sensitivity(params={"N": N, "beta": 1 / N, "K": N, "other": 0.7})
    assert found == pytest.approx(
        {"beta": 0.5, "other": 0, "N": 1, "gamma": -1, "K": -0.5}, abs=1e-7
    )


def test_an_elasticity_where_r0_is_about_to_vanish():
    m = model("param p = 0.9997\ncompartment I\ninfected I\n-> I @ (1 - p) * I\nI -> @ I")
    assert m.sensitivity()["p"] == pytest.approx(-0.9997 / 0.0003, rel=1e-6)
