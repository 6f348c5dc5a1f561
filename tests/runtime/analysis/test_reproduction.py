import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import example, model, unwarned

import epidsl

SEIR = """
    param beta = 0.5, sigma = 0.2, gamma = 0.1, mu = 0.01
    compartment S, E, I, R
    infected E, I
    init S = 900, I = 100
    let N = S + E + I + R
    infection: S -> E @ beta * S * I / N
    E -> I @ sigma * E
    I -> R @ gamma * I
    -> S @ mu * N
    X -> @ mu * X  for X in S, E, I, R
"""


def test_next_generation():
    found = model(SEIR).next_generation()
    F, V = np.array([[0, 0.5], [0, 0]]), np.array([[0.21, 0], [-0.2, 0.11]])
    assert_allclose(found.F, F)
    assert_allclose(found.V, V)
    assert_allclose(found.K, F @ np.linalg.inv(V))
    assert found.r0 == pytest.approx(0.5 * 0.2 / (0.21 * 0.11), rel=1e-14)
    assert found.growth_rate == pytest.approx((-0.32 + np.sqrt(0.1**2 + 4 * 0.1)) / 2, rel=1e-12)
    assert found.labels == ["E", "I"] and found.state["S"] == 1000
    assert "infection: S -> E" in repr(found)


def test_at():
    m = model(SEIR)
    assert m.r0(at={"S": 1, "R": 3, "I": 50}) == pytest.approx(m.r0() / 4)
    assert m.next_generation(at="initial").state == {"S": 1000, "E": 0, "I": 0, "R": 0}
    for arguments in ({"at": "start"}, {"at": {"s": 1}}, {"infected": ["J"]}, {"infected": []}):
        with pytest.raises(ValueError):
            m.r0(**arguments)


def test_a_model_needs_its_infected_named():
    m = model("compartment S, I\ninit S = 2\nS -> I @ S * I\nI -> S @ I")
    with pytest.raises(epidsl.AnalysisError, match="infected"):
        m.r0()
    assert m.r0(infected=["I"]) == 2


def sis(flows, extra=""):
    return unwarned(f"""
        param k = 2, p = 1, h = 0
        compartment S, I, J
        infected I, J
        init S = 3
        I -> @ I
        J -> @ J
        {extra}
        {flows}
    """)


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        ("S + I -> 2 I @ S * I", 3),
        ("S + J -> I + J @ S * J\nI -> I + J @ 4 * I", 12),
        ("S + J -> I + J @ S * J\nI -> I + J @ 4 * I as new", 12**0.5),
        ("S -> I @ S * J\n-> J @ 4 * I", 12**0.5),
        ("S -> I @ S * J\n-> J @ 4 * I as transfer", 12),
        ("S + J -> I @ S * J\n-> J @ 4 * I as transfer", 3),
        ("I' = (1 - 0.5) * S * I + 0.25 * I", 2),
        ("I' = new(0.25 * I) + 0.25 * S * I", 1),
        ("I' = (S * I - 2 * I)", 1),
        ("I' = (S * I - 2 * I) + 0 * J", 1),
        ("let f = S * I\nI' = f / 2", 1.5),
        ("I -> J @ I", 0),
    ],
)
def test_which_flows_are_new_infections(flows, expected):
    assert sis(flows).r0() == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(
    ("rate", "params", "expected"),
    [
        ("S * I^p", {"p": 1}, 3),
        ("S * I^p", {"p": 2}, 0),
        ("S * I^p", {"p": 1.01}, 0),
        ("S * I * (1 - exp(-k * I)) / I", {}, 6),
        ("S * I * g", {}, 6),
        ("S * I * (sqrt(1 + k * I) - 1) / I", {}, 3),
        ("S * (1 - (1 - 0.5)^I)", {}, 3 * np.log(2)),
        ("S * k * log(1 + I / k)", {}, 3),
        ("if I > 0 then S * I else 0", {}, 3),
        ("if I > 1e-12 then 0 else S * I", {}, 3),
        ("S * max(0, I)", {}, 3),
        ("S * min(I, k * I)", {"k": 0.5}, 1.5),
        ("S * abs(I)", {}, 3),
        ("S * (I + J) * share", {}, 3),
        ("S * I^2 / (h + I)", {}, 3),
        ("S * I / (1 + 1e12 * I)", {}, 3),
    ],
)
def test_limits_as_the_infected_tend_to_zero(rate, params, expected):
    m = sis(f"S -> I @ {rate}", "let g = (1 - exp(-k * I)) / I, share = I / (I + J)")
    assert m.r0(params) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("rate", "params"),
    [
        ("S * I / (I + J)", {}),
        ("S * I * J / (I + J)", {}),
        ("S * I^p", {"p": 0.5}),
        ("S * I^p", {"p": 0.99}),
        ("S * sqrt(I)", {}),
        ("S * I / (h + I)", {}),
        ("S * I / h", {}),
        ("S * max(I, J)", {}),
        ("if I > 0 then S else 0", {}),
    ],
)
def test_where_there_is_no_limit_the_flow_is_named(rate, params):
    with pytest.raises(epidsl.AnalysisError, match=r"culprit.*no derivative"):
        sis(f"S -> J @ S * J\nculprit: S -> I @ {rate}").r0(params)


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ("S -> I @ S * I\nculprit: S -> I @ S * (I - J)", r"F has a negative entry.*culprit"),
        ("S -> I @ S * I\nculprit: I -> 2 I @ 3 * I", r"no non-negative inverse.*culprit"),
        ("S -> I @ S * I\nculprit: I -> @ J", r"no non-negative inverse.*culprit"),
        ("S -> I @ S * I\nculprit: -> I @ I as transfer", r"never leave `I`.*culprit"),
    ],
)
def test_broken_assumptions_name_the_flow(flows, message):
    with pytest.raises(epidsl.AnalysisError, match=message):
        sis(flows).r0()


def test_infected_who_only_move_about_never_leave():
    m = model("""
        index town = 1 to 3
        compartment S[town], I[town]
        infected I
        init S = 1
        S[i] -> I[i] @ S[i] * I[i]
        migrate I from i to j in town at 0.1 * i + 0.07 * j
    """)
    with pytest.raises(epidsl.AnalysisError, match="never leave"):
        m.r0()


@pytest.mark.parametrize("total", ["let N[a] = S[a] + E[a] + I[a]", "let N[a] = people[a]"])
@pytest.mark.parametrize("saturation", ["", " / (1 + I[a])"])
def test_an_empty_age_group_adds_nothing(total, saturation):
    m = model(f"""
        index age = 1 to 3
        param people[age] = [100, 0, 300], C[age, age] = [[3, 9, 1], [9, 9, 9], [2, 9, 4]]
        compartment S[age], E[age], I[age]
        infected E, I
        init S[a] = people[a]
        {total}
        S[a] -> E[a] @ S[a] * sum(C[a, b] * I[b] / N[b] for b in age){saturation}
        E[a] -> I[a] @ E[a]
        I[a] -> S[a] @ I[a]
    """)
    assert m.r0() == pytest.approx(5, rel=1e-13)
    assert np.isfinite(m.next_generation().K).all()


def test_one_level_can_be_the_invader():
    text = """
        index strain = 1 to 2
        param beta[strain] = [0.6, 0.15]
        compartment S, I[strain]
        init S = 0.98, I = 0.01
        S -> I[s] @ beta[s] * S * I[s]
        I[r] -> I[s] @ 0.15 * I[r] * I[s]  where r < s
        -> S @ 0.1
        X -> @ 0.1 * X  for X in S, I
    """
    resident = {"S": 1 / 6, "I": [5 / 6, 0]}
    assert model(text + "    infected I").r0() == pytest.approx(6)
    assert model(text).r0(infected=["I[2]"], at=resident) == pytest.approx(1.5)
    assert model(text + "    infected I[2]").r0() == pytest.approx(1.5)


@settings(max_examples=25)
@given(st.integers(0, 2**32))
def test_random_parameters_against_the_matrices_written_out(seed):
    rng, m = np.random.default_rng(seed), example("chikungunya_towns")
    beta, gamma, kappa = rng.uniform(0.01, 0.5, (3, 4))
    moves = rng.uniform(0, 0.3, (4, 4)) * (rng.random((4, 4)) < 0.5) * (1 - np.eye(4))
    S, Ms = rng.uniform(0, 100, (2, 4))
    zero = np.zeros((4, 4))
    F = np.block([[zero, np.diag(beta * S)], [np.diag(beta * Ms), zero]])
    V = np.block(
        [[np.diag(gamma + 0.0011 + moves.sum(axis=0)) - moves, zero], [zero, np.diag(kappa)]]
    )
    params = {"beta": beta, "gamma": gamma, "kappa": kappa, "m": moves}
    found = m.next_generation(params, at={"S": S, "Ms": Ms})
    assert found.r0 == pytest.approx(abs(np.linalg.eigvals(F @ np.linalg.inv(V))).max(), rel=1e-10)
    assert found.growth_rate == pytest.approx(np.linalg.eigvals(F - V).real.max(), rel=1e-9)


@pytest.mark.parametrize("n", [200, 3000])
def test_a_lopsided_chain_whose_eigenvalues_libraries_get_wrong(n):
    m = model(f"""
        index k = 1 to {n}
        compartment I[k]
        infected I
        -> I[k] @ 4 * I[k - 1]  where k > 1
        -> I[k] @ I[k + 1] / 4  where k < last(k)
        I[k] -> @ I[k]
    """)
    found = m.next_generation()
    assert found.r0 == pytest.approx(2 * np.cos(np.pi / (n + 1)), rel=1e-9)
    assert found.growth_rate == pytest.approx(2 * np.cos(np.pi / (n + 1)) - 1, rel=1e-9)


def test_a_hundred_thousand_groups_that_all_mix():
    m = model("""
        index group = 1 to 100000
        param c[g in group] = g / 100000
        compartment S[group], I[group]
        infected I
        init S = 10, I[1] = 0
        let N = sum(S[g] + I[g] for g in group), foi[g] = c[g] * sum(c[h] * I[h] for h in group) / N
        S[g] -> I[g] @ foi[g] * S[g]
        I[g] -> S[g] @ I[g] / 5
    """)
    assert m.r0() == pytest.approx(5 * np.mean((np.arange(1, 100001) / 1e5) ** 2), rel=1e-10)


def test_a_large_network_with_slow_births_against_its_kronecker_form(tmp_path):
    n, rng = 700, np.random.default_rng(2)
    moves = rng.uniform(0.01, 0.2, (n, n)) * (rng.random((n, n)) < 0.01) * (1 - np.eye(n))
    beta, contacts = rng.uniform(0.5, 1, n), rng.random((16, 16))
    np.savetxt(tmp_path / "moves.csv", moves, delimiter=",")
    m = model(f"""
        index patch = 1 to {n}
        index age = 1 to 16
        param m[patch, patch] = read("{tmp_path / "moves.csv"}"), beta[patch] = 1, C[age, age] = 1
        compartment S[patch, age], I[patch, age]
        infected I
        -> S[i, a] @ 1e-4
        S[i, a] -> @ 1e-4 * S[i, a]
        S[i, a] -> I[i, a] @ beta[i] * S[i, a] * sum(C[a, b] * I[i, b] for b in age)
        I[i, a] -> @ I[i, a]
        migrate S, I from j to i in patch at m[i, j]
    """)
    leaving = np.diag(moves.sum(axis=0)) - moves
    S = np.linalg.solve(1e-4 * np.eye(n) + leaving, np.full(n, 1e-4))
    K = np.diag(beta * S) @ np.linalg.inv(np.eye(n) + leaving)
    expected = abs(np.linalg.eigvals(K)).max() * abs(np.linalg.eigvals(contacts)).max()
    assert m.r0({"beta": beta, "C": contacts}) == pytest.approx(expected, rel=1e-8)
