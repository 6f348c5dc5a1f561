"""The effective reproduction number along a run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import example, model, unwarned

import epidsl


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
