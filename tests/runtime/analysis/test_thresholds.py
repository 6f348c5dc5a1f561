"""Transcritical points where the disease-free state moves, and in reducible models."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import model, states_of

import epidsl


def thresholds(diagram):
    return [(p.value, p.backward) for p in diagram.points if p.kind == "transcritical"]


def test_the_textbook_sir_with_vaccination():
    m = model("""
        param phi = 0.001, mu = 1e-4
        compartment S, I, R
        infected I
        init S = 0.99, I = 0.01
        -> S @ mu
        S -> R @ phi*S
        S -> I @ 0.5*S*I
        I -> R @ 0.1*I
        X -> @ mu*X  for X in S, I, R
    """)
    diagram = m.bifurcation("phi", 0, 0.1)
    assert thresholds(diagram) == [(pytest.approx(0.5e-4 / 0.1001 - 1e-4), False)]
    free, endemic = diagram.branches
    assert_allclose(endemic["I"], 1e-4 / 0.1001 - (1e-4 + endemic.values) / 0.5, atol=1e-12)
    assert endemic.values.min() == free.values.min() == 0 and endemic.stable.all()


@pytest.mark.parametrize("leak", [0.1, 0.5, 0.8])
def test_the_direction_along_the_rate_of_vaccination(leak):
    mu, gamma, theta, phi = 0.01, 1, 0.02, 0.5
    beta = (mu + gamma) * (mu + theta + phi) / (mu + theta + leak * phi)  # so that R0 = 1 at phi
    m = model(f"""
        param phi = 0.1
        compartment S, I, V
        infected I
        S' = {mu} - {beta}*S*I - ({mu} + phi)*S + {gamma}*I + {theta}*V
        I' = {beta}*(S + {leak}*V)*I - ({mu} + {gamma})*I
        V' = phi*S - {leak}*{beta}*V*I - ({mu} + {theta})*V
    """)
    is_backward = (mu + gamma) * leak * (1 - leak) * phi > (mu + theta + leak * phi) ** 2
    assert thresholds(m.bifurcation("phi", 0, 2)) == [(pytest.approx(phi), is_backward)]


GROUPS = """
    param b = 0.3, link = 0
    compartment x, y, z
    infected x, y, z
    init x = 0.01
    x' = b*(1 - x)*(x + link*y) - 0.1*x
    y' = b*(1 - y)*(y + link*x) - {}*y
    z' = 0.01*x - z
"""


def test_linked_groups_have_one_threshold():
    diagram = model(GROUPS.format(0.1)).bifurcation("b", 0.01, 0.3, params={"link": 0.2})
    assert thresholds(diagram) == [(pytest.approx(0.1 / 1.2), False)]


def test_unlinked_groups_with_a_dead_end_class():
    m = model(GROUPS.format(0.2))
    found = m.next_generation()
    assert [found.r0, found.growth_rate] == pytest.approx([3, 0.2])
    assert m.sensitivity()["b"] == pytest.approx(1) and m.solve_for("b", r0=1) == pytest.approx(0.1)
    with pytest.raises(epidsl.AnalysisError, match="by themselves"):
        found.type_reproduction("x")
    assert m.next_generation({"b": 0.15}).type_reproduction("x") == pytest.approx(1.5)
    equilibria = m.equilibria()
    x, y = 2 / 3, 1 / 3
    assert_allclose(states_of(equilibria), [[0, 0, 0], [0, y, 0], [x, 0, x / 100], [x, y, x / 100]])
    assert [each.stable for each in equilibria] == [False, False, False, True]
    diagram = m.bifurcation("b", 0, 0.3)
    assert_allclose([value for value, _ in thresholds(diagram)], [0.1, 0.2, 0.2], rtol=1e-8)
    assert len(diagram.branches) == 4 and m.lyapunov().found


def test_a_search_finds_each_set_of_unlinked_groups():
    m = model("""
        index herd = 1 to 3
        compartment S[herd], E[herd], I[herd], W[herd]
        infected E, I, W
        S[h]' = 1 - S[h] - 2*h*S[h]*abs(W[h])
        E[h]' = 2*h*S[h]*abs(W[h]) - E[h]
        I[h]' = E[h] - I[h]
        W[h]' = I[h] - W[h]
    """)
    found = m.equilibria()
    assert len({tuple(each.state["I"] > 0) for each in found}) == len(found) == 8
    assert_allclose(found[-1].state["S"], 1 / np.array([2, 4, 6]))


@pytest.mark.parametrize(("mutant", "expected"), [(0.5, 1.1), (2, 2.2)])
def test_a_strain_cannot_leave_without_the_mutant_that_it_feeds(mutant, expected):
    m = model(f"""
        param b = 1
        compartment S, I, J
        infected I, J
        S' = 1 - S - b*S*I - {mutant}*S*J
        I' = b*S*I - 1.1*I
        J' = {mutant}*S*J + 0.1*I - J
    """)
    assert thresholds(m.bifurcation("b", 0, 5)) == [(pytest.approx(expected), False)]


def test_crossings_in_opposite_directions_do_not_cancel():
    m = model("""
        param q = 0.5
        compartment x, y
        infected x, y
        x' = 2*q*x*(1 - x) - x
        y' = 2.0001*(1 - q)*y*(1 - y) - y
    """)
    free = [p.value for p in m.bifurcation("q", 0, 1).points if not any(p.state.values())]
    assert free == pytest.approx([0.5, 1 - 1 / 2.0001], rel=1e-9)


def test_a_threshold_whose_rate_only_looks_singular():
    m = model("""
        param b = 1
        compartment S, I
        infected I
        init S = 1
        let g = (1 - exp(-2*I))/I
        S -> I @ b*g*S*I
        I -> S @ I
    """)
    assert thresholds(m.bifurcation("b", 0.1, 1)) == [(pytest.approx(0.5), False)]
