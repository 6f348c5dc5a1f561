import inspect

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import SMALL_EXAMPLES, example, finite_differences, model, unwarned

import epidsl
from epidsl.symbolic.closed.bound import NoClosedForm, within

SEIR = """
    param beta = 0.5, sigma = 0.2, gamma = 0.1, mu = 0.01, births = mu, p = 0.2, N0 = 1000
    compartment S, E, I, R
    infected E, I
    init S = N0 - 1, I = 1
    let N = S + E + I + R
    S -> E @ beta * S * I / N
    E -> I @ sigma * E
    I -> R @ gamma * I
    -> S @ (1 - p) * {0} * N
    -> R @ p * {0} * N
    X -> @ mu * X  for X in S, E, I, R
"""


def values(m, params=None):
    return {
        m.symbolic.symbols[name]: value
        for name, value in {**m.parameters, **(params or {})}.items()
    }


@pytest.mark.parametrize("births", ["mu", "births"])
def test_seir(births):
    m = unwarned(SEIR.format(births))
    assert str(m.symbolic.r0) == "beta*sigma*(1 - p)/((gamma + mu)*(mu + sigma))"
    assert {n: str(v) for n, v in m.symbolic.disease_free.items()} == {
        "S": "N0*(1 - p)",
        "E": "0",
        "I": "0",
        "R": "N0*p",
    }
    free, endemic = m.symbolic.equilibria
    for params in ({}, {"beta": 0.1}):
        verdicts = [
            all(c.subs(values(m, params)) for c in m.symbolic.routh_hurwitz(e))
            for e in (free, endemic)
        ]
        assert verdicts == [m.r0(params) < 1, m.r0(params) > 1]


def test_the_module_shows_a_short_r0_as_code():
    m = unwarned(SEIR.format("mu"))
    assert "R0 = beta * sigma * (1 - p) / (" in inspect.getsource(m)
    assert m._r0(m.parameter_vector()) == pytest.approx(0.5 * 0.2 * 0.8 / (0.11 * 0.21))


@pytest.mark.parametrize(
    "name", ["sir", "ross", "host_vector", "superinfection", "two_species_sis", "leaky_vaccine"]
)
@pytest.mark.filterwarnings("ignore:warning W213")  # every parameter is given, formulas too
def test_the_formula_in_a_module_agrees_with_the_numerical_r0(name):
    m = example(name)
    params = {key: value * (0.9 + 0.01 * k) for k, (key, value) in enumerate(m.parameters.items())}
    assert m._r0(m.parameter_vector(params)) == pytest.approx(m.r0(params), rel=1e-9)


@pytest.mark.parametrize("path", SMALL_EXAMPLES, ids=lambda path: path.stem)
def test_equations_are_those_of_the_compiled_model(path):
    m = epidsl.load(path)
    y, p = np.random.default_rng(0).uniform(1, 2, len(m.state_labels)), m.parameter_vector()
    known = {"t": 0, "doses": 0, **dict(zip(m.state_labels, y, strict=True))}
    for name, field in m._model.system.spec.parameters.items():
        known |= dict(zip(field.labels(), np.ravel(m.parameters[name]), strict=True))
    numbers = {symbol: sympy.Float(known[name]) for name, symbol in m.symbolic.symbols.items()}
    assert list(m.symbolic.equations) == list(m.state_labels)
    assert_allclose(
        [float(e.xreplace(numbers)) for e in m.symbolic.equations.values()],
        m.rhs(0, y, p),
        rtol=1e-9,
    )


def test_numbers_are_exact_and_limits_are_taken():
    m = model("""
        param k = 2
        compartment S, I
        infected I
        init S = 1/7
        let g = (1 - exp(-k * I)) / I
        S -> I @ 0.1 * g * S * I
        I -> S @ min(I, 5)
    """)
    assert str(m.symbolic.r0) == "k/70"


@pytest.mark.parametrize(
    ("name", "attribute", "advice"),
    [
        ("age_groups", "r0", r"degree 4.*`r0\(\)`"),
        ("interventions", "equilibria", r"`equilibria\(\)`"),
    ],
)
def test_no_closed_form_points_to_the_numerical_call(name, attribute, advice):
    with pytest.raises(epidsl.AnalysisError, match=advice):
        getattr(example(name).symbolic, attribute)


def test_a_large_model_is_refused_at_once():
    with pytest.raises(epidsl.AnalysisError, match="too large"):
        _ = example("plant_hierarchy", const={"n": 100_000}).symbolic.equations


def test_the_bound_stops_work_that_would_not_end():
    with pytest.raises(NoClosedForm, match="seconds"), within(0.05):
        while True:
            sympy.expand(sympy.Symbol("x") + 1)


@st.composite
def random_models(draw):
    count, rate = draw(st.integers(1, 3)), st.integers(1, 40).map(lambda k: k / 20)
    names = [f"I{k}" for k in range(count)]
    pairs = st.sets(
        st.tuples(st.sampled_from(names), st.sampled_from(names)), min_size=1, max_size=3
    )
    force = draw(st.sampled_from(["S * {}", "S * {} / N", "(S + V / 4) * {0} / (1 + {0})"]))
    flows = [f"S -> {new} @ {{}} * {force.format(by)}" for by, new in sorted(draw(pairs))]
    flows += [f"{old} -> {new} @ {{}} * {old}" for old, new in sorted(draw(pairs)) if old != new]
    flows += [f"{name} -> @ {{}} * {name}" for name in ("S", "V", *names)] + [
        "-> S @ {}",
        "S -> V @ {} * S",
    ]
    return "\n".join(
        [
            f"compartment S, V, {', '.join(names)}\ninfected {', '.join(names)}",
            f"let N = S + V + {' + '.join(names)}",
            *(f"param k{k} = {draw(rate)}\n{flow.format(f'k{k}')}" for k, flow in enumerate(flows)),
        ]
    )


@settings(max_examples=30)
@given(random_models())
def test_symbols_and_numbers_agree_and_r0_is_the_invasion_threshold(text):
    m = unwarned(text)
    r0, y, p = m.r0(), np.array(list(m.disease_free().values())), m.parameter_vector()
    growth = np.linalg.eigvals(finite_differences(lambda y: m.rhs(0, y, p), y)[2:, 2:]).real.max()
    assert abs(r0 - 1) < 1e-6 or (r0 > 1) == (growth > 0)
    try:
        formula = m.symbolic.r0
    except epidsl.AnalysisError as error:
        assert "degree 3" in str(error)
    else:
        other = {name: value * (1 + k % 3) for k, (name, value) in enumerate(m.parameters.items())}
        assert float(formula.subs(values(m, other))) == pytest.approx(m.r0(other), rel=1e-8)


def test_rates_that_balance_only_by_their_values_give_no_formula():
    m = model("""
        param births = 0.1, deaths = 0.1
        compartment H, S, I
        infected I
        init S = 1
        H' = 1 - H
        -> S @ births * S
        S -> I @ S * I
        X -> @ deaths * X  for X in S, I
    """)
    assert m.r0() == pytest.approx(10) and not hasattr(m, "_r0")
    with pytest.raises(epidsl.AnalysisError, match="parameters in general"):
        _ = m.symbolic.r0
