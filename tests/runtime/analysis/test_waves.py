import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import example, model

import epidsl

LINE, PLANE = "space x = 0 to 1 cells 2", "space x = 0 to 1 cells 2\nspace y = 0 to 1 cells 2"


def invader(growth, more, space=LINE):
    return model(f"{space}\ncompartment I\ninfected I\n-> I @ {growth}\nI -> @ I\n{more}")


def least(speed, high):
    return minimize_scalar(speed, bounds=(1e-3, high), options={"xatol": 1e-12}).fun


@settings(max_examples=25)
@given(st.floats(-8, 8), st.floats(-4, 3), st.floats(-3, 3), st.floats(0, 6.28))
def test_fishers_speed_at_any_scale_and_angle(log_D, log_r, wind, angle):
    more = "param r = 1, D = 1, v = 0\ndiffuse I with (D, 4 * D)\nadvect I with (v, -2 * v)"
    m, (D, r) = invader("(1 + r) * I * (1 - I)", more, PLANE), 10.0 ** np.array([log_D, log_r])
    n, v = np.array([np.cos(angle), np.sin(angle)]), wind * np.sqrt(r * D)
    along = D * n**2 @ (1, 4)
    found = m.wave_speed({"r": r, "D": D, "v": v}, direction=3 * n)
    expected = 2 * np.sqrt(r * along) + v * n @ (1, -2)
    assert found.speed == pytest.approx(expected, abs=1e-9 * np.sqrt(r * D))
    assert found.decay == pytest.approx(np.sqrt(r / along), rel=1e-5)


@pytest.mark.parametrize(
    ("space", "kernel", "moment", "radius"),
    [
        (
            LINE,
            "k(z) = exp(-(z - 0.5)^2 / 2) / sqrt(2 * pi)",
            lambda s: np.exp(s / 2 + s * s / 2),
            9,
        ),
        (LINE, "k(z) = if abs(z) < 2 then 1/4 else 0", lambda s: np.sinh(2 * s) / (2 * s), 9),
        (
            LINE,
            "k(z) = 1 / (2 * pi * (exp(z / 2) + exp(-z / 2)) / 2)",
            lambda s: 1 / np.cos(np.pi * s),
            0.5,
        ),
        (PLANE, "k(a, b) = exp(-sqrt(a^2 + b^2)) / (2 * pi)", lambda s: (1 - s * s) ** -1.5, 1),
    ],
)
def test_kernels_against_their_moment_generating_functions(space, kernel, moment, radius):
    m = invader("3 * conv(k, I) * (1 - I)", f"kernel {kernel}\ndiffuse I with 0.1", space)
    expected = least(lambda s: (3 * moment(s) - 1) / s + 0.1 * s, radius)
    assert (m.r0(), m.wave_speed().speed) == pytest.approx((3, expected), rel=1e-8)


@pytest.mark.parametrize(
    ("space", "kernel"),
    [
        (LINE, "k(z) = 1 / (1 + z^2)"),
        (LINE, "k(z) = exp(-abs(z)^0.9)"),
        (LINE, "k(z) = exp(-z^2) + 1e-9 / (1 + z^8)"),
        (PLANE, "k(a, b) = (1 + a^2 + b^2)^(-3)"),
    ],
)
def test_a_fat_tail_has_no_speed(space, kernel):
    m = invader("3 * conv(k, I)", f"kernel {kernel}", space)
    assert m.r0() > 1
    for options in ({}, {"decay": 0.01}):
        with pytest.raises(epidsl.AnalysisError, match="`k` has a fat tail"):
            m.wave_speed(**options)


def test_a_fat_tail_behind_or_beside_the_point_does_no_harm():
    m = invader("3 * conv(k, I)", "kernel k(z) = if z > 0 then exp(-z) else 1e-12 / (1 + z^4)")
    assert m.wave_speed().speed == pytest.approx(least(lambda s: (3 / (1 - s) - 1) / s, 1))
    with pytest.raises(epidsl.AnalysisError, match="fat tail"):
        m.wave_speed(direction=-1)
    crowded = invader("2 * I * (1 - conv(k, I))", "kernel k(z) = 1 / (1 + z^2)\ndiffuse I with 1")
    assert crowded.wave_speed().speed == pytest.approx(2)
    assert crowded.wave_polynomial(3) == pytest.approx([1, -3, 1])


def test_indices_stages_and_a_rate_that_needs_a_limit():
    m = model(f"""
        {LINE}
        index age = 1 to 2
        param D[age] = [1, 3]
        kernel k(z) = exp(-z^2 / 2) / sqrt(2 * pi)
        compartment S[age], I[age]
        infected I
        init S[a] = a
        let all = conv(k, sum(I[a] for a in age))
        S[a] -> I[a] @ S[a] * (1 - exp(-all)) / all * all
        I[a] -> @ I[a] stages 2
        diffuse I[a] with D[a] * S[1]
    """)

    def speed(s):
        F = np.outer([1, 0, 2, 0], np.ones(4)) * np.exp(s * s / 2)
        M = F + np.kron(np.eye(2), [[-2, 0], [2, -2]]) + np.diag([1, 1, 3, 3]) * s * s
        return np.linalg.eigvals(M).real.max() / s

    assert m.wave_speed().speed == pytest.approx(least(speed, 5), rel=1e-9)


@pytest.mark.parametrize("growth", ["-> u @ u * (1 - u)", "u' = u - u^2", "u' = u * (1 - u)"])
def test_fishers_equation_however_it_is_written(growth):
    m = model(f"{LINE}\ncompartment u\ninfected u\n{growth}\ndiffuse u with 1\nadvect u with -5")
    assert (m.wave_speed().speed, m.wave_speed().decay) == pytest.approx((-3, 1))


def test_wind_alone_carries_a_front_at_its_own_speed():
    m = invader("2 * I", "advect I with 3")
    assert (m.wave_speed().speed, m.wave_speed().decay) == (pytest.approx(3), np.inf)
    assert m.wave_speed(direction=-1).speed == pytest.approx(-3)
    assert m.wave_speed(decay=0.5).speed == pytest.approx(5)


def test_the_polynomial_where_a_state_travels_with_the_front():
    h, g = 0.136 - 0.06, 0.064 - 0.056
    expected = [1, 0, (g * h - 0.106 * 0.52) / (6 * g)]
    assert example("two_species_wave").wave_polynomial(0) == pytest.approx(expected, abs=1e-12)


def test_elasticities():
    m = invader("(1 + r) * I", "param r = 4, D = 1, v = 6\ndiffuse I with D\nadvect I with v")
    assert m.sensitivity("wave_speed") == pytest.approx({"r": 0.2, "D": 0.2, "v": 0.6})
    assert m.sensitivity("wave_speed", direction=-1) == pytest.approx({"r": -1, "D": -1, "v": 3})
    assert example("kendall").sensitivity("wave_speed")["b"] == pytest.approx(-1)


def test_questions_with_no_answer():
    m = example("sir_diffusion")
    for value in (1, 2):
        with pytest.raises(epidsl.AnalysisError, match=f"no wave: R0 is {1 / value:g}"):
            m.wave_speed({"lambda": value})
    with pytest.raises(epidsl.AnalysisError, match="neither move"):
        invader("2 * I", "").wave_speed()
    with pytest.raises(epidsl.AnalysisError, match=r"diffusion coefficient.*negative"):
        example("two_species_wave").wave_speed({"D": -1})
    with pytest.raises(epidsl.AnalysisError, match="no space"):
        example("sir").wave_speed()
    with pytest.raises(epidsl.AnalysisError, match="`k` has no finite integral"):
        invader("conv(k, I)", "kernel k(z) = 1").r0()
    for options in ({"direction": 0}, {"direction": (1, 1)}, {"direction": "up"}, {"decay": -1}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
            m.wave_speed(**options)
