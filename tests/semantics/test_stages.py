import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import erlang
from support import both_methods, errors, example, finite_differences, model

import epidsl

T = np.linspace(0, 20, 21)


@both_methods
@pytest.mark.parametrize("k", [1, 4])
def test_the_stay_is_erlang_and_a_split_stays_one(k, method):
    m = model("""
        const K = 2
        param p = 0.3, mu = 0.02
        compartment E, A, B, D
        init E = 1
        let out = E / 5
        first: E -> A @ p * out  stages K
        E -> B @ (1 - p) * E / 5  stages K
        E -> D @ mu * E
    """, const={"K": k})  # fmt: skip
    run = m.simulate(T, method=method)
    assert_allclose(run["E"], erlang.sf(T, k, scale=5 / k) * np.exp(-0.02 * T), rtol=1e-5)
    assert_allclose(run["A"] * 0.7, run["B"] * 0.3, rtol=1e-12)
    assert_allclose(run.incidence("first").cumsum(), run["A"], rtol=1e-5)
    assert len(m.state_labels) == k + 3 and m.compartments == ("E", "A", "B", "D")


def test_r0_and_growth_show_the_stages():
    m = model("""
        param mu = 0.1
        compartment S, I, R
        infected I
        init S = 90, I = 10
        S + I -> 2 I @ S * I / (S + I + R)
        I -> R @ I / 4  stages 3
        I -> @ mu * I
    """)
    found = m.next_generation()
    assert found.r0 == pytest.approx((1 - (0.75 / 0.85) ** 3) / 0.1)
    assert found.labels == ["I[stage 1]", "I[stage 2]", "I[stage 3]"]
    assert found.state == {"S": 100, "I": 0, "R": 0} and list(m.initial_state()) == [
        90,
        10,
        0,
        0,
        0,
    ]
    assert m.r0({"mu": 0}, infected=["I"]) == pytest.approx(4)
    y, p = np.arange(1.0, 6), m.parameter_vector()
    assert_allclose(m.jacobian(0, y, p), finite_differences(lambda y: m.rhs(0, y, p), y), atol=1e-7)


def test_migration_and_events_keep_the_stages():
    m = model("""
        index town = 1 to 2
        compartment E[town], I[town]
        init E[1] = 1
        let all = sum(E[i] for i in town)
        onset: E[i] -> I[i] @ E[i] / 5  stages 3
        migrate E from i to j in town at 2
        at 4: E[i] = E[i] / 2
    """)
    run = m.simulate(T, outputs=["all", "E"])
    expected = erlang.sf(T, 3, scale=5 / 3) * np.where(T < 4, 1, 0.5)
    assert_allclose(run["all"], expected, rtol=1e-5)
    assert_allclose(run["E"][:, 1], expected * (1 - np.exp(-4 * T)) / 2, rtol=1e-5)
    assert run.incidence("onset").shape == (21, 2)
    assert list(m.simulate([0]).to_pandas()) == ["E[1]", "E[2]", "I[1]", "I[2]", "all"]
    assert_allclose(
        m.simulate([0, 3], initial={"E": [0, 2]})["all"][-1], 2 * expected[3], rtol=1e-5
    )


def test_an_outflow_that_is_not_per_capita_is_shared_out():
    m = model("compartment E, I\nE -> I @ E stages 2\nE -> @ min(1, E)\nE' = -E^2 / 16")
    assert_allclose(m.rhs(0, np.array([1.0, 3, 0]), m.parameter_vector()), [-2.5, -5.5, 6])


def test_the_age_example_has_the_r0_of_its_contact_matrix():
    m = example("age_groups")
    assert m.r0() == pytest.approx(0.03 * 5 * abs(np.linalg.eigvals(m.parameters["C"])).max())


@pytest.mark.parametrize(
    "flow",
    [
        "E -> I @ E^2 stages 2", "E -> I @ E / N stages 2", "E -> I @ min(E, 1) stages 2",
        "E + I -> I @ E * I stages 2", "-> I @ 1 stages 2", "E -> I @ E stages 0",
        "E -> I @ E stages 2\nE -> @ E stages 3", "E -> I @ E where E > 1 stages 2",
    ],
)  # fmt: skip
def test_what_cannot_be_staged(flow):
    assert [found.code for found in errors(f"compartment E, I\nlet N = E + I\n{flow}")] == ["E504"]


def test_a_branch_without_its_stages_warns():
    with pytest.warns(epidsl.ModelWarning, match=r"(?s)shares `g`.*stages 2"):
        model("param g = 1, a = g / 3\ncompartment E, I\nE -> I @ g * E stages 2\nE -> @ a * E")
