"""The effective reproduction number along a run."""

import functools

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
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
    assert_allclose(run.rt(), -3 * run["S"] * np.expm1(-run["I"] / 1000) / run["I"], rtol=1e-12)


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
    S, I = run["S"].sum(axis=1), run["I"].sum(axis=1)
    risk, imported = (1 - np.exp(-0.3 * (cases + 4) / 1000) for cases in (I, 0))
    assert_allclose(run.rt(), 10 * S * (risk - imported) / I, rtol=1e-9)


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


compiled = functools.cache(unwarned)


def rt_at(text, state, params=None, infected=None):
    run = compiled(text).simulate([0], params=params, initial=state)
    return run.rt(infected=infected)[0]


def at_rest(slope, start):
    end = solve_ivp(lambda _, y: slope(*y), (0, 1e5), start, "LSODA", rtol=1e-11, atol=1e-13).y
    assert_allclose(slope(*end[:, -1]), 0, atol=1e-9)
    return end[:, -1]


LONG = mpmath.mp.clone()
LONG.dps = 1000
SHAPES = [
    "(1 - exp(-a*I))/a", "min(I, 1/a)", "I^2", "I^p", "I*I", "k*log(1 + a*I/k)", "I/(k + I)",
    "tanh(a*I)", "1 - k/(k + I)", "1/(1 + k/I)", "1/(1 + (k/I)^p)", "1 - (1 - a)^I",
    "1 - (1 + a*I/k)^(-k)", "sqrt(I + k^2) - k", "max(I - k, 0)", "I/(1 + a*I^2)", "abs(I)",
    "exp(-a*I) - exp(-I)", "1 - exp(-a*I)*exp(-I/k)", "1 - 2/(1 + exp(a*I))", "1 - cos(I/50)",
    "sin(I/50) + tan(I/50)", "1 - (1 - I/(S + I))^k", "I*(1 - exp(-I))", "(1 - exp(-I))^2/I",
    "1 - exp(-(a*I + none))", "1 - exp(I*log(1 - a) - none)", "(I + none)^p", "mod(I, k)",
    "if I < k then I else k", "if I > k then I - k else 0", "if I > 0 then a*I else 0",
    "min(I + none, k, S)", "1 - exp(-tanh(I))", "a*I*(1 + a*I^p)", "(I > k)*a",
    "max(0, 1 - k/I)", "1 - min(1, k/I)", "1/max(1, k/I)",
]  # fmt: skip


def by_hand(shape, **values):
    """The value of a shape for each infected, in arithmetic so long that nothing cancels."""
    if shape.startswith("if"):
        test, then, otherwise = shape[3:].replace(" then ", " else ").split(" else ")
        shape = f"({then}) if {test} else ({otherwise})"
    names = {
        name: getattr(LONG, name) for name in ("exp", "log", "sqrt", "tanh", "sin", "cos", "tan")
    }
    names |= {name: LONG.mpf(value) for name, value in values.items()}
    names |= {"mod": LONG.fmod, "none": 0, "I": names["I"] or LONG.mpf("1e-400")}
    return float(eval(shape.replace("^", "**"), names) / names["I"])


def every_shape(flow):
    """A model with a flow for each shape, of which a parameter switches one on."""
    flows = "\n".join(flow.format(f"(chosen == {n})*({s})") for n, s in enumerate(SHAPES))
    declared = "param a = 0.2, k = 3, p = 2, none = 0, chosen = 0\ncompartment S, I\ninfected I"
    return f"{declared}\nS -> I @ S*I/100\nI -> @ I/2\n{flows}"


some_parameters = st.fixed_dictionaries(
    {"a": st.floats(0.05, 0.9), "k": st.floats(0.5, 9), "p": st.floats(1.5, 3)}
)


@settings(max_examples=3)
@given(some_parameters, st.floats(0.01, 40))
def test_rt_is_new_cases_over_removals_for_any_incidence_and_removal(params, many):
    infecting, removing = every_shape("S -> I @ S*{}"), every_shape("I -> @ {}")
    for chosen, shape in enumerate(SHAPES):
        for I in (many, 1e-200, 0):
            state, each = {"S": 50, "I": I}, by_hand(shape, S=50, I=I, **params)
            found = [rt_at(m, state, {**params, "chosen": chosen}) for m in (infecting, removing)]
            assert found == pytest.approx([1 + 100 * each, 1 / (1 + 2 * each)], rel=1e-10), (
                shape,
                I,
            )


@pytest.mark.parametrize(
    ("risk", "expected"), [("1 - (S/N)^2", 1 - 0.6**2), ("log(N/S)", -np.log(0.6))]
)
def test_rt_where_the_infected_show_only_in_a_total(risk, expected):
    text = f"compartment S, I\ninfected I\nlet N = S + I\nS -> I @ S*({risk})\nI -> S @ I"
    assert rt_at(text, {"S": 6, "I": 4}) == pytest.approx(6 * expected / 4)


def test_a_transfer_in_an_equation_is_laid_on_its_source():
    # F = diag(2, 3) and V = [[1 + 5 I2, 0], [-5 I2, 1]], so F V⁻¹ is triangular.
    text = """
        index s = 1 to 2
        compartment I[s]
        infected I
        I[r]' = new((r + 1)*I[r]) - I[r] + 5*I[r]*sum(I[j] for j in s where j < r) -
            5*I[r]*sum(I[j] for j in s where j > r)
    """
    assert rt_at(text, {"I": [1, 1]}) == pytest.approx(3)


def test_a_term_that_is_a_gain_for_one_strain_and_a_loss_for_another():
    text = """
        index s = 1 to 2
        param b[s] = [8, 4], takes[s, s] = [[0, 0], [4, 0]]
        compartment I[s]
        infected I
        let S = 1 - sum(I[j] for j in s)
        I[r]' = I[r]*(b[r]*S - r + sum((takes[r, j] - takes[j, r])*I[j] for j in s))
    """
    assert rt_at(text, {"I": [1 / 8, 1 / 2]}) == pytest.approx(1)  # where both brackets are 0


def test_rt_without_anyone_infected_where_rates_have_no_derivative():
    text = "compartment S, I\ninfected I\nS -> I @ S*{}\nI -> @ {}"
    assert rt_at(text.format("sqrt(I)", "I"), {"S": 1}) == np.inf
    assert rt_at(text.format("I", "if I > 0 then 1 else 0"), {"S": 1}) == pytest.approx(
        0, abs=1e-30
    )


TB_FLOWS = """
    -> S @ 10
    S -> E @ S*risk
    E -> I @ 0.05*E + 0.3*E*risk
    I -> A @ 2*I/(5 + I)
    A -> S @ min(0.3*A, 2)
    X -> @ 0.001*N*X  for X in S, E, I, A
"""
TB_EQUATIONS = """
    S' = 10 - S*risk + min(0.3*A, 2) - 0.001*N*S
    E' = (S*risk - E*(0.05 + 0.3*risk + 0.001*N))
    I' = E*(0.05 + 0.3*risk) - I*(2/(5 + I) + 0.001*N)
    A' = 2*I/(5 + I) - min(0.3*A, 2) - 0.001*N*A
"""


@pytest.mark.parametrize("dynamics", [TB_FLOWS, TB_EQUATIONS], ids=["flows", "equations"])
@settings(max_examples=5)
@given(st.floats(0.05, 0.3), st.floats(0, 0.3))
def test_rt_is_one_at_rest_with_reinfection_treatment_and_crowding(dynamics, b1, b2):
    def slope(S, E, I, A):
        risk, death = 1 - np.exp(-b1 * I - b2 * A), 0.001 * (S + E + I + A)
        onset, treated, cured = E * (0.05 + 0.3 * risk), 2 * I / (5 + I), min(0.3 * A, 2)
        flows = [10 - S * risk + cured, S * risk - onset, onset - treated, treated - cured]
        return np.array(flows) - death * np.array([S, E, I, A])

    text = f"""
    param b1 = 1, b2 = 1
    compartment S, E, I, A
    infected E, I, A
    let N = S + E + I + A, risk = 1 - exp(-(b1*I + b2*A))
    {dynamics}"""
    state = dict(zip("SEIA", at_rest(slope, [50, 10, 30, 10]), strict=True))
    assert state["I"] > 1 and rt_at(text, state, {"b1": b1, "b2": b2}) == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("count", [2, 40])
def test_rt_with_stages_levels_and_a_sum(count):
    # All levels are alike, so it is each one's new cases for each infected, times the mean stay.
    text = f"""
        index town = 1 to {count}
        compartment S[town], I[town]
        infected I
        let force[i] = sum(tanh(I[j]/20) for j in town)/{count}
        S[i] -> I[i] @ S[i]*(1 - exp(-force[i]))
        I[i] -> S[i] @ I[i]/4  stages 2
        I[i] -> @ 0*I[i]
    """
    expected = 4 * 30 * (1 - np.exp(-np.tanh(0.5))) / 10
    assert rt_at(text, {"S": 30, "I": 10}) == pytest.approx(expected, rel=1e-9)
    assert rt_at(text, {"S": 30, "I": 0}) == pytest.approx(4 * 30 / 20, rel=1e-9)


@pytest.mark.parametrize(
    "equation",
    [
        "b*S*I/N - g*I - mu*I",
        "I*(b*S/N - g) - mu*I",
        "(b*S*I/N - (g + mu)*I)",
        "-I*(g + mu - S*b/N)",
    ],
)
def test_rt_does_not_depend_on_brackets_or_a_tally(equation):
    text = f"""
        param b = 0.3, g = 0.1, mu = 0.02
        compartment S, I, D
        infected I
        let N = S + I
        S' = g*I - b*S*I/N
        I' = {equation}
        D' = mu*I
    """
    assert rt_at(text, {"S": 60, "I": 40, "D": 1e12}) == pytest.approx(0.3 * 0.6 / 0.12)


@settings(max_examples=20)
@given(st.integers(-12, 16), st.floats(0, 50))
def test_rt_does_not_depend_on_the_unit_of_a_compartment(exponent, B):
    text = """
        param K = 1
        compartment S, I, B
        infected I, B
        S' = -0.3*S*B/(K + B)
        I' = 0.3*S*B/(K + B) - 0.2*I
        B' = 0.01*K*I - 0.5*B
    """
    K = 10.0**exponent
    expected = 0.3 * 100 / (1 + B) * 0.01 / (0.2 * 0.5)
    assert rt_at(text, {"S": 100, "I": 3, "B": B * K}, {"K": K}) == pytest.approx(
        expected, rel=1e-11
    )


STRAINS = """
    param b1 = 1, b2 = 1, sigma = 0, m = 0
    compartment S, I1, I2
    infected I1, I2
    let N = S + I1 + I2
    S -> I1 @ (1 - m)*b1*S*I1/N
    S -> I2 @ S*(b2*I2 + m*b1*I1)/N
    I1 -> I2 @ sigma*b2*I2*I1/N
    I1 -> S @ I1
    I2 -> S @ 2*I2
"""
INDEXED_STRAINS = """
    index strain = 1 to 2
    param b1 = 1, b2 = 1, sigma = 0, m = 0, b[strain] = [b1, b2]
    compartment S, I[strain]
    infected I
    let N = S + sum(I[s] for s in strain)
    S -> I[s] @ (1 - m*(s == 1))*b[s]*S*I[s]/N
    S -> I[2] @ m*b1*S*I[1]/N
    I[s] -> I[r] @ sigma*b[r]*I[s]*I[r]/N  where r > s
    I[s] -> S @ s*I[s]
"""


def of_strains(is_indexed, S, I1, I2, **params):
    """The numbers of the whole, of the first strain, and of the second."""
    if is_indexed:
        state = {"S": S, "I": [I1, I2]}
        return [rt_at(INDEXED_STRAINS, state, params, each) for each in ("I", "I[1]", ["I[2]"])]
    state = {"S": S, "I1": I1, "I2": I2}
    return [rt_at(STRAINS, state, params, each) for each in (None, "I1", ["I2"])]


@pytest.mark.parametrize("is_indexed", [False, True])
@settings(max_examples=10)
@given(st.floats(1.1, 9), st.floats(0.1, 30), st.floats(0, 1))
def test_an_absent_strain_has_its_invasion_number_and_no_say(is_indexed, b1, b2, sigma):
    S, params = 100 / b1, {"b1": b1, "b2": b2, "sigma": sigma}
    invasion = b2 * (S + sigma * (100 - S)) / 200
    assert of_strains(is_indexed, S, 100 - S, 0, **params) == pytest.approx([1, 1, invasion])
    assert of_strains(is_indexed, 100, 0, 0, **params) == pytest.approx(
        [max(b1, b2 / 2), b1, b2 / 2]
    )


@pytest.mark.parametrize("is_indexed", [False, True])
def test_strains_at_rest_together(is_indexed):
    # By hand: 8 S = 1 + 4 I2 and 4 (S + I1) = 2, with S + I1 + I2 = 1.
    params = {"b1": 8, "b2": 4, "sigma": 1}
    assert of_strains(is_indexed, 3 / 8, 1 / 8, 1 / 2, **params) == pytest.approx([1, 1, 1])
    # Mutants do not replace themselves: S = 1/4, and 2 I2 = S (4 I2 + I1).
    params = {"b1": 5, "b2": 4, "m": 0.2}
    assert of_strains(is_indexed, 1 / 4, 3 / 5, 3 / 20, **params) == pytest.approx([1, 1, 0.5])


def test_strains_that_share_one_risk():
    text = """
        index strain = 1 to 2
        compartment S, I[strain]
        infected I
        let force = sum(s*I[s] for s in strain)
        S -> I[s] @ S*(1 - exp(-force))*s*I[s]/force
        I[s] -> S @ I[s]
    """
    each = 5 * (1 - np.exp(-3)) / 3
    found = [rt_at(text, {"S": 5, "I": [3, 0]}, infected=chosen) for chosen in (None, "I[2]")]
    assert found == pytest.approx([each, 2 * each])
    assert rt_at(text, {"S": 5}) == pytest.approx(10)


def test_coinfection_at_rest():
    # Neither strain minds the other, so each is an SIS, with the shares 1/2 and 2/3 infected.
    text = """
        compartment S, A, B, AB
        infected A, B, AB
        S -> A @ 2*S*(A + AB)
        S -> B @ 3*S*(B + AB)
        B -> AB @ 2*B*(A + AB)
        A -> AB @ 3*A*(B + AB)
        X -> S @ X  for X in A, B
        AB -> X @ AB  for X in A, B
    """
    both, alone = {"S": 1 / 6, "A": 1 / 6, "B": 1 / 3, "AB": 1 / 3}, {"S": 0.5, "A": 0.5}
    found = [rt_at(text, y, infected=each) for y in (both, alone) for each in (None, ["B", "AB"])]
    assert found == pytest.approx([1, 1, 1, 3])


@pytest.mark.parametrize("count", [3, 70])
def test_only_groups_that_the_infected_can_reach_count(count):
    text = f"""
        index town = 1 to {count}
        param link = 0
        compartment S[town], I[town], Chronic
        infected I, Chronic
        let N[i] = S[i] + I[i]
        S[i] -> I[i] @ (i + 1)*S[i]*I[i]/N[i]
        S[2] -> I[2] @ link*S[2]*I[1]
        I[i] -> Chronic @ I[i]
        Chronic -> @ Chronic
    """
    S, I = np.append(np.ones(count - 1), 0), np.eye(count)[0]  # the last town is empty
    assert rt_at(text, {"S": S, "I": I}) == pytest.approx(1)
    assert rt_at(text, {"S": S, "I": I}, {"link": 1e-9}) == pytest.approx(3)
    assert rt_at(text, {"S": S}) == pytest.approx(count)
    assert rt_at(text, {"S": S, "Chronic": 1}) == 0


def test_one_strain_of_many_runs():
    m, options = compiled(STRAINS), {"initial": {"S": 30, "I1": 5}, "params": {"b2": 3}}
    runs = m.simulate_stochastic([0, 1], runs=4, seed=1, **options)
    assert_allclose(runs.rt(infected="I2"), 1.5 * runs["S"] / 35)
    with pytest.raises(ValueError, match="I3"):
        runs.rt(infected="I3")
