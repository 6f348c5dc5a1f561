import ast
import inspect
import keyword
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import MODELS, SMALL_EXAMPLES, finite_differences, model, python, slope, unwarned

import epidsl
from epidsl.codegen.text import in_triple_quotes, literal, wrapped


@pytest.mark.parametrize("path", SMALL_EXAMPLES, ids=lambda path: path.stem)
def test_jacobians_of_the_examples(path):
    m = epidsl.load(path)
    y, p = m.initial_state() + 0.3, m.parameter_vector()
    found = m.jacobian(1.0, y, p)
    expected = finite_differences(lambda y: m.rhs(1.0, y, p), y)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6 * abs(found).max())


# Random expressions, each as a model's text and as Python that computes it independently.
LEAVES = [
    ("x", "x"), ("Y[i]", "Y[i]"), ("Y[2]", "Y[1]"), ("a", "0.7"), ("c[i]", "c[i]"), ("2", "2"),
    ("1/3", "1/3"), ("i", "(i + 1)"), ("t", "t"), ("N", "(x + Y.sum())"),
    ("share[i]", "(Y[i] / (x + Y.sum()))"),
    ("sum(c[j] * Y[j]^2 for j in k where j != i)", "((c * Y**2).sum() - c[i] * Y[i]**2)"),
    ("(if i < 3 then Y[i + 1] else x)", "(Y[i + 1] if i < 2 else x)"),
]  # fmt: skip
FORMS = [
    ("({} + {})", "({} + {})"), ("({} - {})", "({} - {})"), ("{} * {}", "{} * {}"),
    ("({}) / (1 + ({})^2)", "({}) / (1 + ({})**2)"), ("(-{} * {})", "(-{} * {})"),
    ("min({}, 0.013 + {})", "min({}, 0.013 + {})"), ("max({}, 0.013 + {})", "max({}, 0.013 + {})"),
    ("(1 + abs({}))^tanh({})", "(1 + abs({}))**np.tanh({})"),
    ("(1 - exp(-({})^2)) * sin({})", "(1 - np.exp(-({})**2)) * np.sin({})"),
    ("log(1 + ({})^2) / sqrt(2 + cos({}))", "np.log(1 + ({})**2) / np.sqrt(2 + np.cos({}))"),
    ("(if x > 1 then {} else {})", "({} if x > 1 else {})"),
    ("mod({} + 0.0171, 0.93) * {}", "(({} + 0.0171) % 0.93) * {}"),
]  # fmt: skip


def combine(form, left, right):
    return tuple(form[k].format(left[k], right[k]) for k in range(2))


expressions = st.recursive(
    st.sampled_from(LEAVES), lambda inner: st.builds(combine, st.sampled_from(FORMS), inner, inner),
    max_leaves=8,
)  # fmt: skip


@pytest.mark.slow
@settings(max_examples=25)
@given(st.tuples(expressions, expressions, expressions), st.integers(0, 2**32))
def test_random_models_and_their_jacobians(rates, seed):
    m = unwarned(f"""
        index k = 1 to 3
        param a = 0.7, c[k] = [0.2, 1.1, 0.5]
        compartment x, Y[k]
        let N = x + sum(Y[j] for j in k), share[i] = Y[i] / N, inner[i in k] = {rates[0][0]}
        x -> 2 Y[i] @ inner[i] * x
        Y[i] -> Y[i - 1] @ {rates[1][0]}  where i > 1
        Y[i]' = x - {rates[2][0]}
    """)

    def expected(y):
        change = np.zeros(4)
        for i in range(3):
            known = {
                "np": np,
                "x": y[0],
                "Y": y[1:],
                "i": i,
                "t": 0.4,
                "c": np.array([0.2, 1.1, 0.5]),
            }
            first, second, third = (eval(rate[1], known) for rate in rates)
            change[0] -= first * y[0]
            change[i + 1] += 2 * first * y[0] - second * (i > 0) + y[0] - third
            change[i] += second * (i > 0)
        return change

    y, p = np.random.default_rng(seed).uniform(0.2, 2, 4), m.parameter_vector()
    assert_allclose(m.rhs(0.4, y, p), expected(y), rtol=1e-10, atol=1e-12)
    assert_allclose(m.jacobian(0.4, y, p), finite_differences(expected, y), rtol=1e-5, atol=1e-6)


def test_any_name_is_an_ordinary_name():
    reserved = {"if", "else", "and", "or", "not", "for", "in"}
    names = [
        *sorted(set(keyword.kwlist) - reserved), "S", "I", "E", "N", "e", "y", "p", "np", "gamma",
        "ϕ", "φ", "S₁", "S1", "ﬁ", "fi", "state", "state_", "param", "change", "matrix", "view",
        "range", "quotient", "total", "slope", "k", "dx", "at_x", "n_g", "rhs", "simulate",
        "__debug__", "runtime", "inf", "nan", "_", "感染", "x_in", "float64", "a½", "exp", "_model",
    ]  # fmt: skip
    m = model(f"""
        index g = 1 to 2
        param {", ".join(f"{name} = {k + 1}" for k, name in enumerate(names))}
        compartment x[g]
        infected x
        init x = 1
        -> x[flow] @ x[flow] * ({" + ".join(f"{k + 1} * {name}" for k, name in enumerate(names))})
        x[rates] -> @ exp(0 * e) * x[rates] / sum(1 for given in g)
    """)
    squares = sum(k**2 for k in range(1, len(names) + 1))
    assert list(m.parameters) == names
    assert list(slope(m)) == [squares - 0.5] * 2
    assert m.r0() == 2 * squares


def test_a_users_text_stays_text(tmp_path):
    nasty = "\\N{x} {{ 7*7 }} {% raw %} ''' \x0c\x1b \\"
    text = (
        f'model m "{nasty}"\nindex k = ["{nasty}", ""]\nparam a = 1 "{nasty}" # """ + 1/0 + """\n'
        f'compartment x[k]\n-> x["{nasty}"] @ a  # "\\'
    )
    (tmp_path / "m.epi").write_text(text, encoding="utf-8")
    epidsl.compile(tmp_path / "m.epi", tmp_path)
    shown = python("import m; print(ascii((m._SOURCE, m.indices['k'][0])))", tmp_path)
    assert ast.literal_eval(shown) == (text, nasty)


@given(st.text(st.sampled_from("\"'\\\n\r\0 aé\u2028\ud800")))
def test_any_text_survives_quoting(text):
    assert ast.literal_eval(f'"""{in_triple_quotes(text)}"""') == text
    assert ast.literal_eval(literal({text: (text * 40,) * 3})) == {text: (text * 40,) * 3}


@given(expressions, st.sampled_from(["value = {}", "add(matrix, 1, 2, {})", "dx[i] -= {}"]))
def test_wrapping_keeps_the_meaning(expression, form):
    statement = form.format(" + ".join([expression[1]] * 4))
    assert ast.dump(ast.parse("\n".join(wrapped(statement, "")))) == ast.dump(ast.parse(statement))


def test_the_module_does_not_grow_with_an_index():
    text = (MODELS / "plant_hierarchy.epi").read_text()
    small, large = (inspect.getsource(epidsl.loads(text, const={"n": n})) for n in (4, 100_000))
    assert re.sub(r"\W|\d|e-", "", small) == re.sub(r"\W|\d|e-", "", large)


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.epi")), ids=lambda path: path.stem)
def test_generated_lines_are_short(path):
    assert max(map(len, inspect.getsource(epidsl.load(path)).splitlines())) <= 100
