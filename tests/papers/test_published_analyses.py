"""What the source papers derive, against values and formulas that were worked out independently."""

import json

import numpy as np
import pytest
import sympy
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import MODELS, ROOT, example, model, states_of

import epidsl
from epidsl.cli import main


def same(found, expected, m):
    """Whether a closed form equals a formula, at random positive parameters."""
    symbols, rng = m.symbolic.symbols, np.random.default_rng(0)
    wanted = (
        sympy.parse_expr(expected, {**symbols, "Max": sympy.Max})
        if isinstance(expected, str)
        else expected
    )
    points = [{symbol: rng.uniform(0.1, 2) for symbol in symbols.values()} for _ in range(4)]
    return all(
        complex(found.subs(p)) == pytest.approx(complex(wanted.subs(p)), rel=1e-9) for p in points
    )


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("sir", "beta/gamma"),
        ("ross", "sqrt(a*b/(delta*mu))"),
        ("superinfection", "N*Max(beta_1, beta_2)/mu"),
        ("two_city_sis", "beta/(c + d)"),
        ("host_vector", "r*sqrt(T_HM*T_MH*humans*mosquitoes/(mu_M*(gamma + mu_H)))"),
    ],
)
def test_r0_as_an_author_would_print_it(name, printed):
    assert str(example(name).symbolic.r0) == printed


def test_two_species():
    m = example("two_species_sis")
    A, B, C = "beta_vv/alpha_v", "beta_ll/alpha_l", "beta_lv*beta_vl/(alpha_v*alpha_l)"
    assert same(m.symbolic.r0, f"({A} + {B} + sqrt(({A} - {B})**2 + 4*{C}))/2", m)
    assert str(m.symbolic.F) == "Matrix([[beta_vv, beta_lv], [beta_vl, beta_ll]])"
    assert str(m.symbolic.V) == "Matrix([[alpha_v, 0], [0, alpha_l]])"
    found = m.equilibria()
    assert_allclose(states_of(found), [[0, 0], [0.82290466, 0.78633478]], rtol=1e-8)
    assert [each.stable for each in found] == [False, True] and found.complete
    assert m.lyapunov().found


@pytest.mark.parametrize(
    ("name", "compartment", "expected"), [("host_vector", "I_H", 0.053523284), ("ross", "i", 6)]
)
def test_type_reproduction_numbers(name, compartment, expected):
    assert example(name).next_generation().type_reproduction(compartment) == pytest.approx(
        expected, rel=1e-7
    )


def test_ross_endemic_state():
    assert_allclose(states_of(example("ross").equilibria()), [[0, 0], [5 / 7, 5 / 12]], rtol=1e-14)


def test_dengue_without_its_space():
    m = model("""
        param gamma = 0.02, k = 0.25, mu_1 = 0.003, mu_2 = 0.006, mu_H = 0.00001
        param beta_1 = 0.05, beta_2 = 0.0375, sigma = 0.014
        compartment M_S, M_I, A, S, I
        infected M_I, I
        init M_S = 0.9, A = 0.9, S = 1
        let M = M_S + M_I
        -> A @ k * (1 - A) * M
        -> M_S @ gamma/k * A * (1 - M)  as transfer
        A -> @ (mu_2 + gamma) * A
        M_S -> M_I @ beta_1 * M_S * I
        X -> @ mu_1 * X  for X in M_S, M_I
        S -> I @ beta_2 * S * M_I
        -> S @ mu_H
        S -> @ mu_H * S
        I -> @ (sigma + mu_H) * I
    """)
    offspring = {"infected": ["M_S", "A"], "at": {"S": 1}}
    assert m.r0(**offspring) == pytest.approx(256.41026) and m.r0() == pytest.approx(6.5445284)
    assert str(m.symbolic.next_generation(**offspring).r0) == "gamma/(mu_1*(gamma + mu_2))"
    adults = "gamma*(1 - mu_1*(gamma + mu_2)/gamma)/(gamma + k*mu_1)"
    assert same(m.symbolic.disease_free["M_S"], adults, m)
    assert same(m.symbolic.r0**2, f"beta_1*beta_2*{adults}/(mu_1*(mu_H + sigma))", m)
    found = m.equilibria()
    endemic = [0.94907263, 0.011023752, 0.90226449, 0.023618846, 0.00069691731]
    assert_allclose(
        states_of(found), [[0, 0, 0, 1, 0], [0.96009639, 0, 0.90226449, 1, 0], endemic], rtol=1e-7
    )
    assert found.complete and len(m.symbolic.equilibria) == 3


def test_superinfection():
    m = example("superinfection")
    found = m.equilibria()
    expected = [[1, 0, 0], [2 / 3, 0, 1 / 3], [1 / 4, 5 / 12, 1 / 3], [1 / 6, 5 / 6, 0]]
    assert_allclose(states_of(found), expected, rtol=1e-14)
    assert [each.stable for each in found] == [False, False, True, False] and found.complete
    assert_allclose(
        states_of(e for e in m.equilibria({"beta_s": 0}) if e.stable), [[1 / 6, 5 / 6, 0]]
    )
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        line = m.equilibria({"beta_s": 0, "beta_2": 0.6})
    assert not line.complete and len(line) == 2 and line[1].state["S"] == pytest.approx(1 / 6)
    assert line[1].stable is None

    resident = next(e for e in m.symbolic.equilibria if e["I1"] != 0 and e["I2"] == 0)
    invasion = m.symbolic.next_generation(infected=["I2"], at=resident).r0
    assert same(invasion, "(beta_2*mu/beta_1 + beta_s*(N - mu/beta_1))/mu", m)


def test_free_pathogen_is_never_stable():
    m = example("free_pathogen")
    found = m.equilibria()
    assert_allclose(states_of(found), [[0, 0, 0], [0.0014713343, 0.00063419584, 0.5]], rtol=1e-7)
    assert_allclose(
        found[1].eigenvalues,
        [-0.64534636, 0.02252605 - 0.10357053j, 0.02252605 + 0.10357053j],
        rtol=1e-7,
    )
    assert found[1].stable is False and found.complete
    diagram = m.bifurcation("r", 0.76, 3)
    assert diagram.points == [] and not any(branch.stable.any() for branch in diagram.branches)

    interior = next(e for e in m.symbolic.equilibria if e["v"] != 0)
    assert same(interior["v"], "(r - m)/beta", m)
    defaults = {m.symbolic.symbols[name]: value for name, value in m.parameters.items()}
    assert not all(condition.subs(defaults) for condition in m.symbolic.routh_hurwitz(interior))
    at_rest = m.symbolic.jacobian.subs(
        {m.symbolic.symbols[n]: value for n, value in interior.items()}
    )
    minors = sum(at_rest.minor(k, k) for k in range(3))
    u, theta = f"beta*({interior['x']})", "a/(a + (r - m)/beta)"
    assert same(minors, f"-((r - m)*{u} + {theta}*(mu + C)*({u} + delta))", m)
    with pytest.raises(epidsl.AnalysisError, match="no disease-free state"):
        _ = m.symbolic.r0


@pytest.mark.parametrize(
    ("params", "rows"),
    [
        (
            {},
            [
                ((1, 0, 1, 0), [-3, -1, 1, 1]),
                (
                    (9 / 13, 3 / 13, 11 / 13, 0),
                    [-3.058971, -0.970514 - 0.347204j, -0.970514 + 0.347204j, 1],
                ),
                ((3 / 5, 1 / 5, 3 / 5, 1 / 5), [-3.118034, -1 - 0.5j, -1 + 0.5j, -0.881966]),
            ],
        ),
        (
            {"beta": 1, "b": 1 / 8, "c": 1 / 4, "d": 1 / 2},
            [
                ((8, 0, 8, 0), [-2.125, -0.125, 0.25, 0.25]),
                (
                    (136 / 23, 136 / 69, 424 / 69, 0),
                    [-2.155715, -0.172142 - 0.040308j, -0.172142 + 0.040308j, 0.25],
                ),
                (
                    (24 / 5, 8 / 5, 24 / 5, 8 / 5),
                    [-2.185545, -0.189455, -0.1875 - 0.0625j, -0.1875 + 0.0625j],
                ),
            ],
        ),
        ({"beta": 1, "b": 1 / 2, "c": 3 / 2}, [((2, 0, 2, 0), [-2.5, -1.5, -1.5, -0.5])]),
        ({"beta": 5 / 4, "b": 3 / 4, "c": 9 / 4}, [((4 / 3, 0, 4 / 3, 0), [-2.75, -2, -2, -0.75])]),
    ],
)
def test_two_cities(params, rows):
    found = example("two_city_sis").equilibria(params)
    assert found.complete and len(found) == len(rows) + (len(rows) > 1)
    for state, eigenvalues in rows:
        for mirrored in (state, state[2:] + state[:2]):
            (match,) = [e for e in found if np.allclose(states_of([e])[0][[0, 2, 1, 3]], mirrored)]
            assert_allclose(match.eigenvalues, eigenvalues, atol=1e-6)


def test_two_cities_in_symbols_and_beyond_the_feasible():
    m = example("two_city_sis")
    found = states_of(m.equilibria({"beta": 1, "b": 1 / 2, "c": 3 / 2}, feasible=False))[
        :, [0, 2, 1, 3]
    ]
    assert sorted(found.tolist()) == [
        [-25, 15, -16, 0],
        [-16, 0, -25, 15],
        [-2.5, 1.5, -2.5, 1.5],
        [2, 0, 2, 0],
    ]
    free, *_, both = m.symbolic.equilibria
    assert len(m.symbolic.equilibria) == 4 and same(free["S[2]"], "a/b", m)
    assert same(both["S[1]"], "a/(b + c*(beta/(c + d) - 1))", m)
    assert same(both["I[2]"] / both["S[2]"], "beta/(c + d) - 1", m)
    assert [str(condition) for condition in m.symbolic.routh_hurwitz(free)] == ["-beta + c + d > 0"]


def test_malaria():
    m = example("malaria")
    *_, endemic = every = m.equilibria()
    assert every.complete and [each.stable for each in every] == [False, False, True]
    people, mosquitoes = np.split(states_of([endemic])[0], [4])
    assert (round(people.sum(), -1), round(mosquitoes.sum())) == (490, 4850)
    assert [float(f"{x:.2g}") for x in (*people[1:] / people.sum(), *mosquitoes[1:] / 4850)] == [
        0.0059,
        0.16,
        0.77,
        0.15,
        0.11,
    ]
    printed = {
        "sv": 0.80,
        "sh": 0.20,
        "bhv": 0.50,
        "g": -0.30,
        "pv": -0.39,
        "m2v": -0.30,
        "L": -0.10,
    }
    found = m.sensitivity()
    assert {name: round(found[name], 2) for name in printed} == printed
    defaults = {m.symbolic.symbols[name]: value for name, value in m.parameters.items()}
    assert float(m.symbolic.r0.subs(defaults)) == pytest.approx(4.440223, rel=1e-6)


def test_leaky_vaccine():
    m = example("leaky_vaccine")
    fold, threshold = m.bifurcation("b", 0.1, 3).points
    assert (fold.kind, threshold.kind, threshold.backward) == ("fold", "transcritical", True)
    assert_allclose([fold.value, threshold.value], [0.933533, 1.552987], atol=5e-7)
    assert m.solve_for("b", r0=1) == pytest.approx(1.552987, abs=5e-7)
    found = [(round(each.state["I"], 6), each.stable) for each in m.equilibria()]
    assert found == [(0, True), (0.025967, False), (0.296083, True)]


@pytest.mark.parametrize("towns", [4, 100])
def test_the_equilibria_that_the_thesis_left_undone(towns):
    text = (MODELS / "chikungunya_towns.epi").read_text(encoding="utf-8")
    if towns > 4:
        text = text.replace('["Escuintla", "Masagua", "San José", "Palín"]', "1 to 100")
        text = text.replace('"Escuintla"', "1").replace("[1000, 900, 800, 500]", "500 + 5 * town")
    m = epidsl.loads(text)
    free, endemic = found = m.equilibria()
    assert free.disease_free and not free.stable and endemic.stable and not found.complete
    from scipy.integrate import solve_ivp

    p = m.parameter_vector()
    settled = solve_ivp(
        m.rhs, (0, 1e5), m.initial_state(), "BDF", args=(p,), jac=m.jacobian, rtol=1e-9
    ).y[:, -1]
    assert_allclose(states_of([endemic])[0], settled, rtol=1e-6)
    assert_allclose(free.state["S"], m.parameters["people"].mean())


def test_analyze():
    def analyze(name, *options):
        result = CliRunner().invoke(main, ["analyze", str(ROOT / f"models/{name}.epi"), *options])
        assert result.exit_code == 0, result.output
        return result.stdout

    text = analyze("ross", "--set", "a=1.2")
    assert (
        "i' term a*v*(1 - i)" in text
        and "R0 = 4.8989795" in text
        and "sqrt(a*b/(delta*mu))" in text
    )
    found = json.loads(analyze("free_pathogen", "--json"))
    assert found["r0"] is None is found["waves"] and "grows without bound" in found["reasons"]["r0"]
    assert found["equilibria"][1]["state"]["v"] == 0.5 and found["equilibria"][1]["stable"] is False
