"""Infected groups that do not all infect each other."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import model

import epidsl

PAIR = """
    space x = 0 to 700 cells 3500
    param a = 1, b = 1, DA = 1, DB = 1, link = 0
    compartment A, B
    infected A, B
    init A = if x < 5 then 1 else 0, B = if x < 5 then 1 else 0
    A' = a * A - A^2
    B' = b * B - B^2 + link * A
    diffuse A with DA
    diffuse B with DB
"""
WIDE_THEN_QUICK = {"a": 0.25, "DA": 4, "b": 4, "DB": 0.25}
QUICK_THEN_WIDE = {"a": 4, "DA": 0.25, "b": 0.25, "DB": 4}


@settings(max_examples=25)
@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(-2, 2), st.floats(-2, 2))
def test_unlinked_groups_spread_as_the_faster_does(a, b, DA, DB):
    p = {"a": 10**a, "b": 10**b, "DA": 10**DA, "DB": 10**DB}
    expected = 2 * np.sqrt(max(p["a"] * p["DA"], p["b"] * p["DB"]))
    assert model(PAIR).wave_speed(p).speed == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        (WIDE_THEN_QUICK, 2),
        (WIDE_THEN_QUICK | {"link": 1}, 4.25),  # 4λ + 1/(4λ) = λ/4 + 4/λ at λ = 1
        (QUICK_THEN_WIDE | {"link": 1}, 2),
        ({"b": -0.5, "DB": 20, "link": 1}, 2),  # a dead end that moves far
        ({"a": -0.5, "DA": 7}, 2),  # a strain that dies out
        ({"a": -0.5, "DA": 7, "link": 1}, 2.5),  # 7λ - 1/(2λ) = λ + 1/λ at λ = 1/2
        ({"DB": 0, "b": 5, "link": 1}, 2.5),  # λ + 1/λ = 5/λ at λ = 2
    ],
)
def test_a_group_is_hastened_only_by_a_flatter_tail_that_feeds_it(params, expected):
    m = model(PAIR)
    assert m.wave_speed(params).speed == pytest.approx(expected, rel=1e-4)
    run = m.simulate(np.linspace(0, 80, 41), params=params, atol=1e-250)
    assert run.front_speed("B") == pytest.approx(expected, rel=0.03)


def test_a_flat_initial_tail():
    m = model(PAIR)
    assert m.wave_speed(WIDE_THEN_QUICK, decay=2).speed == pytest.approx(2 / 4 + 4 / 2)


def test_one_groups_kernel_does_not_bound_anothers_tail():
    m = model(PAIR + "kernel k(z) = exp(-abs(z)) / 2\n-> A @ conv(k, A) / 10")
    wide = minimize_scalar(lambda s: (1 + 0.1 / (1 - s * s)) / s + s, bounds=(0.01, 1)).fun
    assert m.wave_speed({"b": 25}).speed == pytest.approx(10)
    assert m.wave_speed({"b": 1.1}).speed == pytest.approx(wide)


def test_levels_of_an_index_in_numbers_and_symbols():
    m = model("""
        space x = 0 to 1 cells 2
        index herd = ["deer", "boar"]
        param beta[herd] = [0.5, 0.3], D[herd] = [0.01, 0.02]
        compartment S[herd], I[herd]
        infected I
        init S = 1
        S[h] -> I[h] @ beta[h] * S[h] * I[h]
        I[h] -> @ 0.1 * I[h]
        diffuse I[h] with D[h]
    """)
    values = {"beta[deer]": 0.5, "beta[boar]": 0.3, "D[deer]": 0.01, "D[boar]": 0.02}
    formula = m.symbolic.wave_speed.subs({m.symbolic.symbols[k]: v for k, v in values.items()})
    assert (m.wave_speed().speed, float(formula)) == pytest.approx([2 * np.sqrt(0.004)] * 2)


def test_a_profile_needs_one_tail_for_all():
    for c in (None, 3):
        with pytest.raises(epidsl.AnalysisError, match=r"different rates.*at least 4\.25"):
            model(PAIR).wave_profile(c, WIDE_THEN_QUICK)
