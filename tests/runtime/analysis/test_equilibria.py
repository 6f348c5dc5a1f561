import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import example, model, states_of, unwarned

import epidsl

SIRS = """
    param beta = 0.5, gamma = 0.1, w = 0.02, N = 1000
    compartment S, I, R
    infected I
    init S = N - 1, I = 1
    S -> I @ beta * S * {} / (S + I + R)
    I -> R @ gamma * I
    R -> S @ w * R
"""


@pytest.mark.parametrize(("infectious", "complete"), [("I", True), ("abs(I)", False)])
def test_conserved_totals_keep_their_initial_values(infectious, complete):
    found = model(SIRS.format(infectious)).equilibria({"N": 600})
    assert_allclose(states_of(found), [[600, 0, 0], [120, 80, 400]], rtol=1e-10)
    assert found.complete is complete and ("there may be more" in repr(found)) is not complete
    assert [(each.stable, each.disease_free) for each in found] == [(False, True), (True, False)]
    assert_allclose(found[0].eigenvalues, [-0.02, 0, 0.4], atol=1e-12)


def test_on_the_threshold_stability_is_undecided():
    (only,) = model(SIRS.format("I")).equilibria({"beta": 0.1})
    assert only.stable is None


@pytest.mark.parametrize("infectious", ["I", "abs(I)"])
def test_a_continuum_gives_one_member(infectious):
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        found = model(SIRS.format(infectious)).equilibria({"w": 0})
    assert states_of(found).tolist() == [[1000, 0, 0]] and not found.complete


def test_extinction_counts_though_a_rate_is_zero_over_zero():
    m = model("""
        compartment S, I
        infected I
        init S = 1
        -> S @ S * (1 - S)
        S -> I @ S * I / (S + I)
        I -> @ I / 2
    """)
    found = m.equilibria()
    assert_allclose(states_of(found), [[0, 0], [1, 0], [0.5, 0.5]])
    assert found.complete and found[0].stable is False


def test_equilibria_that_no_single_unknown_is_linear_in():
    found = model("compartment x, y\nx' = x^2 + y^2 - 5\ny' = x^2 * y^2 - 4").equilibria(
        feasible=False
    )
    assert found.complete
    assert sorted(map(tuple, abs(states_of(found)))) == [(1, 2)] * 4 + [(2, 1)] * 4


def test_two_equilibria_a_hair_apart_and_none():
    m = model("param e = 1e-20\ncompartment x\nx' = e - (x - 1)^2")
    assert_allclose(states_of(m.equilibria()) - 1, [[-1e-10], [1e-10]], rtol=1e-5)
    assert m.equilibria({"e": -1e-20}) == [] and m.equilibria({"e": -1}).complete


def test_a_search_finds_unstable_states_too():
    m = model(
        "compartment x\ninit x = 5\nx' = sin(x) * exp(-x / 10) - (if x > 10 then x - 10 else 0)"
    )
    assert_allclose(states_of(m.equilibria()).ravel(), np.pi * np.arange(4))


def test_the_disease_free_state_is_judged_by_the_limit():
    m = model(SIRS.format("I * g") + "    let g = (1 - exp(-I)) / I")
    assert m.equilibria()[0].eigenvalues[-1] == pytest.approx(0.4)


def test_a_forward_bifurcation_with_a_conserved_total_that_moves():
    diagram = model(SIRS.format("I").replace("(S + I + R)", "1000")).bifurcation("N", 50, 2000)
    (point,) = diagram.points
    assert (point.kind, point.backward) == (
        "transcritical",
        False,
    ) and point.value == pytest.approx(200, rel=1e-7)
    free, endemic = diagram.branches
    clear = abs(free.values - 200) > 1e-3
    assert free.disease_free and (free.stable == (free.values < 200))[clear].all()
    assert endemic.stable.all() and endemic.values.max() == 2000
    assert_allclose(endemic["I"], (endemic.values - 200) / 6, atol=1e-6)
    assert {line.get_linestyle() for line in diagram.plot().lines} >= {"-", "--"}


def test_a_double_eigenvalue_is_one_point():
    (point,) = example("two_city_sis").bifurcation("beta", 1, 6).points
    assert (point.kind, point.backward) == (
        "transcritical",
        False,
    ) and point.value == pytest.approx(3, rel=1e-7)


def test_a_branch_that_never_meets_the_disease_free_one():
    m = model("""
        param beta = 1
        compartment S, I
        infected I
        init S = 1
        S -> I @ beta * S * I^2
        I -> S @ I
    """)
    (fold,) = m.bifurcation("beta", 1, 10).points
    assert fold.kind == "fold" and fold.value == pytest.approx(4, rel=1e-8)
    assert fold.state["I"] == pytest.approx(0.5, rel=1e-6)


def test_a_closed_loop():
    diagram = model("param a = 1\ncompartment x\nx' = 1 - (x - 3)^2 - (a - 5)^2").bifurcation(
        "a", 0, 10
    )
    assert [point.kind for point in diagram.points] == ["fold", "fold"] and len(
        diagram.branches
    ) == 1
    assert_allclose([point.value for point in diagram.points], [4, 6], rtol=1e-8)


def test_no_hopf_point_where_the_cycle_would_make_the_infected_negative():
    ring = model("""
        param beta = 1
        compartment A, B, C
        infected A, B, C
        -> X @ beta * X * (1 - X)  for X in A, B, C
        X -> @ X  for X in A, B, C
        A -> B @ A
        B -> C @ B
        C -> A @ C
    """)  # at 0, the pair beta - 5/2 ± i sqrt(3)/2 crosses at beta = 5/2
    found = ring.bifurcation("beta", 0.5, 4).points
    assert [(point.kind, point.value) for point in found] == [("transcritical", pytest.approx(1))]


def test_a_hopf_point_and_no_false_one():
    m = model("""
        param K = 1
        compartment x, y
        infected y
        init x = 1
        x' = x * (1 - x / K) - x * y / (1 + x)
        y' = x * y / (1 + x) - y / 2
    """)
    found = m.bifurcation("K", 0.2, 6).points
    assert [point.kind for point in found] == ["transcritical", "hopf"]
    assert_allclose([point.value for point in found], [1, 3], rtol=1e-7)
    saddle = unwarned("param a = 1\ncompartment x, y\nx' = a * (x - 1)\ny' = 1 - y")
    assert saddle.bifurcation("a", 0.5, 2).points == []


def test_exchanges_between_strains():
    found = example("superinfection").bifurcation("beta_s", 0.01, 2).points
    assert [point.kind for point in found] == ["transcritical"] * 2
    assert_allclose([point.value for point in found], [0.09, 0.9], rtol=1e-7)


def test_a_closed_epidemic_has_only_its_threshold():
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        (point,) = example("sir").bifurcation("beta", 0.01, 1).points
    assert point.kind == "transcritical" and point.value == pytest.approx(0.1, rel=1e-7)


@pytest.mark.parametrize("arguments", [("bta", 0, 1), ("beta", 1, 0), ("beta", 0, np.nan)])
def test_a_bad_range(arguments):
    with pytest.raises(ValueError):
        example("sir").bifurcation(*arguments)


def test_the_classic_goh_function():
    m = model("""
        compartment S, E, I, R
        infected E, I
        -> S @ 0.1
        S -> E @ 2 * S * I
        E -> I @ 0.4 * E
        I -> R @ 0.3 * I
        X -> @ 0.1 * X  for X in S, E, I, R
    """)
    found = m.lyapunov()
    assert found.found and "not a proof" in repr(found)
    assert_allclose(list(found.weights.values()), [0.8, 0.8, 1, 0], atol=2e-3)


def test_no_goh_function():
    assert not example("leaky_vaccine").lyapunov().found
    with pytest.raises(epidsl.AnalysisError, match="no stable endemic"):
        example("free_pathogen").lyapunov()


def test_a_phase_plot():
    run = example("two_city_sis").simulate()
    x, y = run.plot_phase("S", "I[2]").lines[0].get_data()
    assert (x[0], y[0]) == (2, 0.3) and (x[-1], y[-1]) == pytest.approx((1.2, 0.2))


def test_irrational_constants_do_not_stop_the_algebra():
    found = model("param a = 1\ncompartment x\nx' = pi * exp(-a) - x^2 + x / sqrt(2)").equilibria()
    assert found.complete
    assert_allclose(states_of(found), [[(0.5**0.5 + (0.5 + 4 * np.pi / np.e) ** 0.5) / 2]])


def test_a_branch_with_a_state_that_is_fed_only_at_second_order():
    m = model("""
        param r = 2
        compartment x, y, z
        x' = 10 * (y - x)
        y' = x * (r - z) - y
        z' = x * y - 8/3 * z
    """)
    diagram = m.bifurcation("r", 0.5, 30)
    assert [point.kind for point in diagram.points] == ["transcritical", "hopf"]
    assert_allclose([point.value for point in diagram.points], [1, 470 / 19], rtol=1e-7)
    assert len(diagram.branches) == 2


@pytest.mark.parametrize("high", [0.05, 3, 30])
@pytest.mark.parametrize(("p", "backward"), [(0.4, True), (0.3, False)])
def test_slow_reinfection_keeps_its_direction_and_its_digits_in_any_range(p, backward, high):
    m = model("""
        param beta = 0.03, p = 0.4, mu = 0.016/365, k = 0.005/365, r = 2/365, d = 0.1/365
        compartment S, E, I, T
        infected E, I
        let N = S + E + I + T
        -> S @ 417/365
        S -> E @ beta * S * I / N
        E -> I @ k * E + p * beta * E * I / N
        I -> T @ r * I
        T -> E @ 0.9 * beta * T * I / N
        I -> @ d * I
        X -> @ mu * X  for X in S, E, I, T
    """)
    (point,) = [
        x for x in m.bifurcation("beta", 0, high, params={"p": p}).points if x.kind != "fold"
    ]
    assert point.backward is backward
    assert point.value == pytest.approx(0.021 * 2.116 / 0.005 / 365, rel=1e-7)
