import pytest
from numpy.testing import assert_allclose
from support import example, model, unwarned

import epidsl


def test_a_closed_population_gets_its_infected_back_exactly():
    assert example("sir").disease_free() == {"S": 1000, "I": 0, "R": 0}


def test_the_infected_go_back_through_transfers_and_are_shared_by_size():
    m = model("""
        compartment S, V, E, I, R
        infected E, I
        init S = 300, V = 100, E = 8, I = 32, R = 5
        S -> E @ S * I
        V -> E @ V * I / 2
        E -> I @ E
        I -> R @ I
    """)
    assert m.disease_free() == {"S": 330, "V": 110, "E": 0, "I": 0, "R": 5}


def test_the_nearest_source_gets_them():
    m = model("""
        index town = 1 to 2
        compartment S[town], E[town], I[town]
        infected E, I
        init S = 10, I[1] = 1
        S[i] -> E[i] @ S[i] * I[i]
        E[i] -> I[i] @ E[i]
        migrate E, I from i to j in town at 1
    """)
    assert list(m.disease_free()["S"]) == [11, 10]


@pytest.mark.parametrize(
    "equations",
    [
        "S' = -b*S*I\nE' = b*S*I - s*E\nI' = s*E - g*I",
        "S' = g*0 - S*(b*I)\nE' = I*S*b - (s + g)*E\nI' = s*E - g*I",
        "let foi = b*(I + E/2)\nS' = -foi*S\nE' = 0.4*foi*S - s*E\nI' = 0.6*foi*S + s*E - g*I",
        "param q = 0.2\nS' = -b*S*I\nE' = b*S*I - s*E\nI' = q*s*E - g*I\ncompartment A\n"
        "infected A\nA' = (1 - q)*s*E - g*A",
    ],
)
def test_equations_give_back_to_the_compartment_that_loses_the_term(equations):
    m = model(f"""
        param b = 0.01, s = 0.2, g = 0.1
        compartment S, E, I
        infected E, I
        init S = 90, E = 4, I = 6
        {equations}
    """)
    assert m.disease_free()["S"] == 100


def test_indexed_equations_give_back_level_by_level():
    m = model("""
        index age = 1 to 2
        compartment S[age], I[age]
        infected I
        init S = 10, I[a] = a
        S[a]' = -S[a] * sum(I[b] for b in age)
        I[i]' = S[i] * sum(I[j] for j in age) - I[i]
    """)
    assert list(m.disease_free()["S"]) == [11, 12]


@pytest.mark.parametrize("shedding", ["k * I", "k * d * I"])
def test_virions_are_not_given_back_to_cells(shedding):
    m = model(f"""
        param b = 1e-3, d = 1, k = 50, c = 10
        compartment T, I, V
        infected I, V
        init T = 1000, V = 500
        T' = -b*T*V
        I' = b*T*V - d*I
        V' = {shedding} - c*V
    """)
    assert m.disease_free()["T"] == 1000
    assert m.r0() == pytest.approx(5)


def test_slow_and_fast_flows_both_settle():
    m = model("""
        param mu = 1e-6
        compartment S, V, R, I
        infected I
        init S = 1, R = 5
        S -> V @ 1e3 * S
        V -> S @ 3e3 * V
        -> S @ 400 * mu
        X -> @ mu * X  for X in S, V, R, I
        S -> I @ S * I
    """)
    state = m.disease_free()
    assert_allclose([state["S"], state["V"]], [300, 100], rtol=1e-7)
    assert state["R"] == 0


def test_a_conserved_total_depends_on_the_parameters():
    m = model("""
        param births = 0.01, deaths = 0.01
        compartment S, I, R
        infected I
        init S = 70, I = 10, R = 20
        S -> I @ S * I
        -> S @ births * (S + I + R)
        X -> @ deaths * X  for X in S, I, R
    """)
    assert m.disease_free()["S"] == pytest.approx(100, rel=1e-12)
    with pytest.raises(epidsl.AnalysisError, match="`S` grows without bound"):
        m.disease_free({"births": 0.0100001})
    with pytest.raises(epidsl.AnalysisError, match=r"die out.*disease_free.*at="):
        m.disease_free({"births": 0.009})


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        ("-> S @ 1\nS -> @ S\nS -> P @ S\nI -> @ I*P", "`P` grows without bound"),
        ("S' = S * (1 - P)\nP' = P * (S - 1)", "never settles"),
        ("imports: -> I @ 0.1", r"imports.*when nobody is infected"),
        ("S' = -1 - S", "`S` settles below zero"),
        ("disease_free S = 1\n-> S @ 2\nS -> @ S", "not steady: `S`"),
        ("disease_free S = 1, I = 1", "must have no infected"),
    ],
)
def test_where_there_is_none(flows, message):
    m = unwarned(
        f"compartment S, P, I\ninfected I\ninit S = 2, P = 1\nS -> I @ S*I\nI -> @ I\n{flows}"
    )
    with pytest.raises(epidsl.AnalysisError, match=message):
        m.r0()


def test_a_declared_state_is_used_and_an_unstable_one_warns():
    m = model("""
        param K = 10, level = 1
        compartment S, I
        infected I
        disease_free S = level * K
        S' = S * (1 - S / K) * (S - 0.2 * K) - S * I
        I' = S * I - I
    """)
    assert m.r0({"K": 20}) == pytest.approx(20)
    with pytest.warns(epidsl.ModelWarning, match="unstable"):
        assert m.r0({"level": 0.2}) == pytest.approx(2)


def test_a_model_that_depends_on_time_is_frozen_at_its_first():
    m = model("""
        time 2 to 10
        compartment S, I
        infected I
        -> S @ t
        S -> @ S
        S -> I @ t * S * I
        I -> @ I
    """)
    with pytest.warns(epidsl.ModelWarning, match="(?s)frozen at t = 2.*period"):
        assert m.r0() == pytest.approx(4)
