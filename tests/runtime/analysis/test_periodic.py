"""R0 over a period."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import example, model

import epidsl

SEASONAL = """
    param beta = 0.09
    compartment S, E, I
    infected {}
    init S = 0.999, I = 0.001
    let season = {}
    {}
    I -> S @ I / 10
"""


@pytest.mark.parametrize(
    "season", ["1 + 0.3 * cos(2 * pi * t / 365)", "if mod(t, 365) < 36.5 then 10 else 0"]
)
def test_a_seasonal_sir_has_its_mean_r0(season):
    m = model(SEASONAL.format("I", season, "S -> I @ beta * season * S * I\n    E -> @ E"))
    assert m.r0(period=365) == pytest.approx(0.9, rel=1e-7)
    with pytest.warns(epidsl.ModelWarning, match="period="):
        assert m.r0() > 1.16
    with pytest.raises(epidsl.AnalysisError, match="does not repeat"):
        m.r0(period=300)


def test_latency_and_seasonal_births_against_a_monodromy_matrix():
    m = model("""
        compartment S, E, I
        infected E, I
        init S = 5
        -> S @ 1e-3 * (1 + 0.9 * sin(2 * pi * t / 50))
        S -> @ 1e-3 * S
        S -> E @ 0.3 * (1 + cos(2 * pi * t / 50)) * S * I
        E -> I @ E / 20
        I -> @ I / 5
    """)
    w = 2 * np.pi / 50

    def growth(r):
        def slope(t, x):
            S = 1 + 0.9e-3 * (1e-3 * np.sin(w * t) - w * np.cos(w * t)) / (1e-6 + w**2)
            matrix = [[-0.05, 0.3 * (1 + np.cos(w * t)) * S / r], [0.05, -0.2]]
            return (matrix @ x.reshape(2, 2)).ravel()

        end = solve_ivp(slope, (0, 50), np.eye(2).ravel(), rtol=1e-11, atol=1e-13).y[:, -1]
        return abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    assert m.r0(period=50) == pytest.approx(brentq(growth, 0.5, 3), rel=1e-6)


def test_a_period_for_a_constant_model_changes_nothing():
    assert example("malaria").r0(period=365) == pytest.approx(4.440223, rel=1e-6)
    with pytest.raises(epidsl.AnalysisError, match="no disease-free state"):
        example("free_pathogen").r0(period=1)


def test_an_input_must_cover_the_period_and_repeat_with_it(tmp_path):
    (tmp_path / "f.csv").write_text("t,f\n0,3\n100,1\n200,1\n300,3\n")
    m = model(
        f'input f = read("{tmp_path / "f.csv"}")\ncompartment I\ninfected I\n-> I @ f * I\nI -> @ I'
    )
    assert m.r0(period=400) == pytest.approx(2) and m.r0(period=300) == pytest.approx(5 / 3)
    for period, message in ((800, "does not cover"), (100, "does not repeat")):
        with pytest.raises(epidsl.AnalysisError, match=message):
            m.r0(period=period)
