import codecs
import math

import pytest
from support import MODELS, errors, model, slope, value_of

import epidsl

TEXT = (
    'index town = ["San José", "B"]\nparam µ = 2\ncompartment x[town]\n-> x["San José"] @ µ × 3\n'
)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode(),
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "\r").encode(),
        TEXT.replace("é", "e\u0301", 1).encode(),
        TEXT.replace(" ", "\u00a0").encode(),
    ],
    ids=range(11),
)
def test_however_a_file_is_saved(content, tmp_path):
    (tmp_path / "m.epi").write_bytes(content)
    m = epidsl.load(tmp_path / "m.epi")
    assert m.indices["town"] == ("San José", "B") and list(m.parameters) == ["μ"]
    assert list(slope(m)) == [6, 0] and list(slope(m, params={"µ": 1})) == [3, 0]


@pytest.mark.parametrize("content", [b"PK\x03\x04\0\0\0\0\0\0\x08", "β".encode() + b"\xe9 = 1"])
def test_what_is_not_text_is_refused(content, tmp_path):
    (tmp_path / "m.epi").write_bytes(content)
    with pytest.raises(epidsl.ModelError, match="E101"):
        epidsl.load(tmp_path / "m.epi")


def test_text_pasted_from_a_pdf():
    m = model("""
        model m “A title”
        param β = 2e−1
        compartment S₁, I
        init S₁ = 10, I = 1
        S₁ → I @ β · S₁ × I
        I′ = −I  # a comment
        I −> @ if 0 ≤ t ≤ 1 and t ≥ 0 and t ≠ 5 then I else 0
    """)
    assert m.compartments == ("S₁", "I") and list(slope(m)) == [-2, 0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-x^2", -9), ("2^x^2", 512), ("2**-x", 1 / 8), ("1 - x - 1", -3), ("12 / x / 2", 2),
        ("12 / x * 2", 8), ("(-x)^2", 9), ("-2^2", -4), ("- -x", 3), ("+x", 3), ("x - (1 - x)", 5),
        ("1 < x < 2", 0), ("1 < x <= 3 != 4", 1), ("not x > 1 or x == 3 and x < 0", 0),
        ("if x > 5 then 1 else if x > 2 then 2 else 3", 2), ("2 * (if x then x else 0) + 1", 7),
        ("(if x > 0 then 1 else 2) - (x > 0)", 0), ("if x > 0 then 1 else log(-x)", 1),
        ("mod(-x, 2)", 1), ("mod(x, -2)", -1), ("mod(-3, 2)", 1), ("floor(-x / 2)", -2),
        ("ceil(x / 2)", 2), ("min(x, 5, 4)", 3), ("max(1, x)", 3), ("abs(1 - x)", 2),
        ("log(exp(x))", 3), ("sqrt(x^2 + 16)", 5), ("sin(pi / 2) + cos(0 * x)", 2),
        ("tan(x)", math.tan(3)), ("tanh(x)", math.tanh(3)), ("exp(1) * 2^0.5", math.e * 2**0.5),
        ("x^-2", 1 / 9), ("x^0.5 / x^1.5", 1 / 3), ("2/3 * x", 2), ("-x / 7", -3 / 7),
        ("0.1 + 0.2 == 0.3", 1), ("1e300 * x / 1e299", 30), (".5 + 5.", 5.5), ("x^40", 3.0**40),
    ],
)  # fmt: skip
def test_expressions(expression, expected):
    assert value_of(expression, "param x = 3") == pytest.approx(expected, rel=1e-14)


def test_statements_go_on_after_operators_and_inside_brackets():
    m = model(
        """
        param a = 1,   # one

              b = (2
                   + 3),
              c =
                  a *
                  b
        compartment x, y
        init x = 1
        x ->
            y @ 0
    """.replace("->\n", "-> ").replace("@ 0", "@\n c * x")
    )
    assert list(slope(m)) == [-5, 5]


def test_a_line_does_not_go_on_after_an_arrow():
    assert [e.line for e in errors("compartment x, y\nx ->\ny @ x")] == [2, 3]


def test_keywords_are_names_wherever_a_name_fits():
    m = model("""
        model time
        const step = 2
        time 0 to 2 * step step step
        index to = 1 to step
        param between = 1 between 0 and 2, from = 2, as = 1, new = 1, sum = 1, exp = 1
        compartment infected, recovered, param[to], init, let, index, migrate
        infected infected
        init infected = 1, init = 3, param[1] = 1
        model: infected -> recovered @ between * infected as transfer
        param[to] -> let @ from * param[to] * exp(0 * exp)
        init + infected -> index @ as * new * sum * init * infected
        migrate' = 1
        at: migrate param from i to j in to at from
    """)
    assert list(slope(m)) == [-4, 1, -4, 2, -3, 2, 3, 1]
    assert list(m.simulate().t) == [0, 2, 4]


def test_the_name_is_the_files_stem_by_default(tmp_path):
    (tmp_path / "mine.epi").write_text((MODELS / "sir.epi").read_text().partition("\n")[2])
    assert repr(epidsl.load(tmp_path / "mine.epi").simulate()).startswith("Run of mine:")
