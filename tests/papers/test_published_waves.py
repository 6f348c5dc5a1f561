"""The four spatial models of the source papers."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from support import MODELS, example

import epidsl
from epidsl.cli import main

MOSQUITOES = {"infected": ["M_S", "A"], "at": {"S": 1}}


@pytest.mark.parametrize(
    ("name", "params", "options", "speed"),
    [
        ("two_species_wave", {}, {}, 2.1925463),
        ("two_species_wave", {"v": -5}, {"direction": -1}, 6.7515347),
        ("two_species_wave", {"v": -5}, {}, 0.12216475),
        ("kendall", {}, {}, 58.531375),
        ("kendall", {"b": 2**0.5 / 2.3}, {}, 58.531331),
        ("kendall", {}, {"decay": 0.15}, 82.192317),
        ("kendall", {}, {"decay": 0.2}, 67.423416),
        ("kendall", {}, {"decay": 0.5}, 58.531375),
        ("kendall", {}, {"decay": 5}, 58.531375),
        ("sir_diffusion", {}, {}, 1.4142136),
        ("dengue_wave", {}, {}, 0.30499250),
        ("dengue_wave", {"v": 0.05}, {}, 0.34357311),
        ("dengue_wave", {"v": 0.05}, {"direction": -1}, 0.26774527),
        ("dengue_wave", {}, MOSQUITOES, 0.58423080),
        ("dengue_wave", {"v": 0.05}, MOSQUITOES, 0.62253619),
        ("dengue_wave", {"v": 0.05}, {"direction": -1, **MOSQUITOES}, 0.54666962),
    ],
)
def test_speeds(name, params, options, speed):
    assert example(name).wave_speed(params, **options).speed == pytest.approx(speed, rel=5e-8)


def test_decays_and_thresholds():
    assert example("two_species_wave").wave_speed().decay == pytest.approx(0.2253392, abs=5e-8)
    assert example("kendall").wave_speed().decay == pytest.approx(0.3025877, abs=5e-8)
    names = ("two_species_wave", "kendall", "sir_diffusion", "dengue_wave")
    assert [example(n).r0() for n in names] == pytest.approx(
        [5.7938326, 2.1, 2, 6.5445284], rel=1e-8
    )
    assert example("dengue_wave").r0(**MOSQUITOES) == pytest.approx(256.41026, rel=2e-8)


def test_equilibria():
    birds = example("two_species_wave").equilibria()[-1].state
    assert list(birds.values()) == pytest.approx([0.76824981, 0.89073100], abs=5e-9)
    found = [list(each.state.values()) for each in example("dengue_wave").equilibria()]
    expected = [
        [0, 0, 0, 1, 0],
        [0.96009639, 0, 0.90226449, 1, 0],
        [0.94907263, 0.011023752, 0.90226449, 0.023618846, 0.00069691731],
    ]
    assert np.array(found) == pytest.approx(np.array(expected), rel=5e-8)


def test_wave_polynomials():
    m = example("two_species_wave")
    assert m.wave_polynomial(3, {"v": -5}, direction=-1) == pytest.approx(
        [1, 0.33066667, 0.011777778, 0.0030284444], rel=5e-8
    )
    assert m.wave_polynomial(3, {"v": -5}) == pytest.approx(
        [1, -1.336, 0.016222222, 0.0030284444], rel=5e-8
    )
    with pytest.raises(epidsl.AnalysisError, match="kernel `k`"):
        example("kendall").wave_polynomial(60)


@pytest.mark.parametrize(("c", "params"), [(0.0028784, {}), (0.0036268, {"v": -5})])
def test_the_spurious_double_roots_are_there_but_not_returned(c, params):
    m = example("two_species_wave")
    real = [
        np.isreal(np.roots(m.wave_polynomial(c + d, params, direction=-1))).sum()
        for d in (-1e-7, 1e-7)
    ]
    assert sorted(real) == [1, 3] and m.wave_speed(params, direction=-1).speed > 2


@pytest.mark.parametrize(
    ("name", "series", "params", "direction", "speed"),
    [
        ("two_species_wave", "i_v", {}, 1, 2.1925463),
        ("two_species_wave", "i_v", {"v": -5}, -1, 6.7515347),
        ("kendall", "I", {}, 1, 58.531375),
        ("sir_diffusion", "I", {}, -1, 1.4142136),
        ("sir_diffusion", "S", {}, 1, 1.4142136),
        ("dengue_wave", "I", {}, 1, 0.30499250),
        ("dengue_wave", "I", {"v": 0.05}, 1, 0.34357311),
        ("dengue_wave", "I", {"v": 0.05}, -1, 0.26774527),
    ],
)
def test_simulated_fronts_lag_by_under_three_percent(name, series, params, direction, speed):
    run = example(name).simulate(params=params)
    assert 0.97 * speed < run.front_speed(series, direction) < speed
    assert min(run[n].min() for n in example(name).compartments) >= 0


def test_mosquitoes_invading_empty_land():
    m = example("dengue_wave")
    seed = 0.5 * (abs(m.coords["x"]) < 1)
    run = m.simulate(initial={"M_S": seed, "A": seed, "I": 0})
    assert run.front_speed("M_S") == pytest.approx(0.58423080, rel=0.03)


@pytest.mark.parametrize(("decay", "speed"), [(0.15, 82.192317), (0.2, 67.423416)])
def test_kendalls_slow_tails(decay, speed):
    m = example("kendall")
    run = m.simulate(np.arange(61) / 10, initial={"I": 1e-5 * np.exp(-decay * abs(m.coords["x"]))})
    assert run.front_speed("I") == pytest.approx(speed, rel=0.003)


def test_kendalls_mark_stays_put():
    extra = "\nat 2: I = I + (if 96 < x < 106 then 0.1 else 0)"
    m, times = epidsl.loads((MODELS / "kendall.epi").read_text() + extra), [0, 4, 6, 8]
    plain = example("kendall").simulate(times)
    mark = (m.simulate(times)["S"] - plain["S"])[1:] * (m.coords["x"] < 150)  # the front gains too
    assert plain["I"][1, -1] < 1e-50  # round-off would have made an epidemic here
    assert mark.min(axis=1) == pytest.approx(-0.049, abs=1e-3)
    assert m.coords["x"][mark.argmin(axis=1)] == pytest.approx(101, abs=0.5)


def test_analyze_gives_the_waves():
    def analyze(*options):
        result = CliRunner().invoke(main, ["analyze", str(MODELS / "sir_diffusion.epi"), *options])
        assert result.exit_code == 0
        return result.stdout

    assert "towards +x: 1.4142136 = 2*sqrt(1 - lambda)" in analyze()
    waves = json.loads(analyze("--json", "--set", "lambda=0.75"))["waves"]
    assert [(w["direction"], w["speed"]) for w in waves] == [
        (1, pytest.approx(1)),
        (-1, pytest.approx(1)),
    ]
    assert "Waves: there is no wave: R0 is 0.5" in analyze("--set", "lambda=2")
    assert json.loads(analyze("--json", "--set", "lambda=2"))["waves"] is None
