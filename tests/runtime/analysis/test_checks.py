"""R0 warns where it may mislead, and only there."""

import json

import pytest
from click.testing import CliRunner
from support import model, unwarned

import epidsl
from epidsl.cli import main

WATER = """
    param bW = 0.4, bI = 0.1
    compartment s, i, w
    infected i
    s' = 0.01 - bW*w*s - bI*s*i - 0.01*s
    i' = bW*w*s + bI*s*i - 0.25*i
    w' = 0.05*(i - w)
"""


def left_out(name):
    return pytest.warns(epidsl.ModelWarning, match=f"(?s)W307.*add `{name}` to `infected`")


@pytest.mark.parametrize("direct", [0, 0.1, 1])
def test_a_reservoir_that_is_left_out_whichever_side_of_one_r0_is(direct):
    m = model(WATER)
    with left_out("w"):
        assert m.r0({"bI": direct}) == pytest.approx(4 * direct)
    assert m.r0({"bI": direct}, infected=["i", "w"]) == pytest.approx(4 * direct + 1.6)


def test_every_analysis_that_rests_on_r0_notices_it():
    m, in_space = model(WATER), model(WATER + "    space x = 0 to 9 cells 9\n    diffuse i with 1")
    for call in (
        lambda: m.solve_for("bI", r0=1),
        m.sensitivity,
        lambda: m.r0(period=7),
        lambda: m.bifurcation("bW", 0.01, 1),
        lambda: in_space.wave_speed({"bI": 1}),
    ):
        with left_out("w"):
            call()
    assert m.r0({"bW": 0}) == pytest.approx(0.4)


def test_json_has_the_warnings_of_the_file_and_of_the_analysis(tmp_path):
    (tmp_path / "water.epi").write_text(WATER + "param spare = 1")
    result = CliRunner().invoke(main, ["analyze", str(tmp_path / "water.epi"), "--json"])
    unused, reservoir = json.loads(result.stdout)["warnings"]
    assert (unused["code"], unused["message"]) == ("W102", "nothing uses `spare`")
    assert reservoir == {
        "code": "W307",
        "message": "the infection also passes through `w`, which R0 leaves out",
        "hint": "add `w` to `infected`",
    }


SIR = """
    param b = 0.3, cover = 1
    compartment S, I, R, V
    infected I
    let N = S + I + R + V
    I -> R @ 0.1*I
    {}
"""
START = "init S = 990, I = 10"


def sir(*lines):
    return unwarned(SIR.format("\n    ".join(lines)))


def test_relapse_from_a_compartment_that_is_left_out():
    with left_out("R"):
        sir(START, "S -> I @ b*S*I/N", "R -> I @ 0.01*R", "I -> @ 0.1*I").r0()


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["S -> I @ b*S*I/N", "R -> S @ R"], "nobody in `S`.*`init`"),
        (["S -> I @ b*S*I"], "nobody in `S`.*`init`"),
        ([START, "S -> I @ b*V*I"], "nobody in `V`"),
        ([START, "S -> I @ b*S*I/N", "S -> V @ 1e-5*S"], '`S` empties.*at="initial"'),
        ([START, "I -> 2 I @ 0.05*I"], "`I -> 2 I.*does not count.*as new"),
        ([START, "I' = 0.05*I"], "does not count.*new"),
    ],
)
def test_a_zero_that_comes_from_the_writing(lines, message):
    with pytest.warns(epidsl.ModelWarning, match=f"(?s)W308.*{message}"):
        assert sir(*lines).r0() == 0


@pytest.mark.parametrize(
    ("lines", "params"),
    [
        (["S -> I @ b*S*I^2", "R -> I @ b*R*I"], {}),
        (["S -> I @ b*S*I/N"], {"b": 0}),
        (
            [
                "S -> I @ b*S*I/N",
                "-> S @ (1 - cover)*N",
                "-> V @ cover*N",
                "X -> @ X for X in S, I, R, V",
            ],
            {},
        ),
    ],
)
def test_a_true_zero_is_silent(lines, params):
    assert sir(START, *lines).r0(params) == 0


def test_links_that_cancel_are_no_reservoir():
    assert sir(START, "S -> I @ b*S*(N - S - R - V)/N", "R -> S @ R").r0() == pytest.approx(3)


def test_imported_cases_make_no_reservoir_of_the_recovered():
    m = sir(START, "S -> I @ b*S*(I + 1)/N", "R -> S @ R")
    assert m.r0(at="initial") == pytest.approx(3 * (1 - 1 / 1000))


def test_r0_against_the_growth_rate():
    m = model("compartment I, J\ninfected I, J\nI' = new(0.1*J) - J\nJ' = -I")
    with pytest.warns(epidsl.ModelWarning, match=r"W307: R0 is 0\.1, but .* grow"):
        m.r0()
