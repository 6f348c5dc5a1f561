"""Closed forms for models with space."""

import numpy as np
import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import example, model, states_of, unwarned

import epidsl

LINE = "space x = -50 to 50 cells 100\n"
PLANE = "space x = -50 to 50 cells 20\nspace y = -50 to 50 cells 20\n"
SIR = """
param beta = 0.5, gamma = 0.2, D = 3, v = -0.25, S0 = 2, b = 1.5, w = 4
compartment S, I
infected I
init S = S0, I = if abs(x) < w then 0.1 * exp(-x^2) else 0
S -> I @ beta * S * {}
I -> @ gamma * I
"""
PAIR = """
param p = 0.5, q = 0.3, r = 0.2, s = 0.1, D = 3, E = 1
compartment A, B
infected A, B
init A = if abs(x) < 1 then 0.1 else 0
"""
STRAINS = PAIR + "-> A @ p * A * (1 - A)\n-> B @ q * B * (1 - B)\nA -> @ r * A\nB -> @ s * B\n"
VECTORS = PAIR + "-> A @ p * B * (1 - A)\n-> B @ q * A * (1 - B)\nA -> @ r * A\nB -> @ s * B\n"


def formula(m, text):
    return sympy.sympify(text, m.symbolic.symbols)


def number(m, expr, **changed):
    values = {**m.parameters, **changed}
    return float(expr.subs({m.symbolic.symbols[name]: value for name, value in values.items()}))


def test_kendall():
    m = example("kendall")
    assert str(m.symbolic.r0) == "Sbar*kbar/rho"
    assert number(m, m.symbolic.wave_speed) == pytest.approx(58.531375, rel=1e-7)
    for name in ("wave_system", "wave_polynomial"):
        with pytest.raises(epidsl.AnalysisError, match="kernel `k`"):
            getattr(m.symbolic, name)


@pytest.mark.parametrize(
    ("space", "kernel", "mass"),
    [
        (LINE, "k(z) = if abs(z) < b then 1 else 0", "2*b"),
        (LINE, "k(z) = exp(-z^2 / b^2)", "sqrt(pi)*b"),
        (LINE, "k(z) = exp(-b * abs(z - 1))", "2/b"),
        (PLANE, "k(p, q) = exp(-b * sqrt(p^2 + q^2))", "2*pi/b**2"),
    ],
)
def test_integrals_of_kernels(space, kernel, mass):
    m = unwarned(space + SIR.format("conv(k, I)") + f"kernel {kernel}")
    assert sympy.simplify(m.symbolic.r0 - formula(m, f"{mass}*beta*S0/gamma")) == 0


def test_a_coordinate_is_frozen_where_the_numbers_freeze_it():
    m = unwarned(LINE + SIR.format("I * (1 + x^2)"))
    assert m.symbolic.equations["S"] == formula(m, "-beta*S*I*(1 + x**2)")
    with pytest.warns(epidsl.ModelWarning, match="x = -49.5"):
        assert number(m, m.symbolic.r0) == pytest.approx(5 * (1 + 49.5**2))


@pytest.mark.parametrize("height", ["exp(-abs(z) / 0.7) / 1.4", "exp(-z^2 / 2) / sqrt(2 * pi)"])
def test_a_rounded_integral_hides_no_continuum(height):
    text = f"{LINE}kernel k(z) = {height}\ncompartment u, w\ninit u = 1\nw' = u - w\n"
    kept = unwarned(text + "u' = conv(k, w) - u").equilibria()
    assert kept.complete
    assert_allclose(states_of(kept), [[0.5, 0.5]], rtol=1e-12)
    m = unwarned(text + "u' = u * (conv(k, w) - u)")
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        assert not m.equilibria().complete


def test_exact_equilibria_with_a_kernel():
    m = unwarned(LINE + SIR.format("conv(k, I)") + "-> S @ 1 - S\nkernel k(z) = exp(-b * abs(z))")
    found = m.equilibria()
    assert found.complete
    assert_allclose(states_of(found), [[1, 0], [0.3, 3.5]], rtol=1e-14)


def test_murray():
    m = example("sir_diffusion")
    c, decay, ratio, S, I, slope = map(m.symbolic.symbols.get, ["c", "λ", "lambda", "S", "I", "I'"])
    assert str(m.symbolic.wave_speed) == "2*sqrt(1 - lambda)"
    assert m.symbolic.wave_polynomial == decay**2 - c * decay + 1 - ratio
    assert m.symbolic.wave_system["I"] == slope
    assert m.symbolic.wave_system["I'"] == c * slope - S * I + ratio * I


def test_dengue_has_seven_equations_and_no_closed_speed():
    symbolic = example("dengue_wave").symbolic
    assert list(symbolic.wave_system) == ["M_S", "M_S'", "M_I", "M_I'", "A", "S", "I"]
    with pytest.raises(epidsl.AnalysisError, match=r"degree 6.*`wave_speed\(\)`"):
        symbolic.wave_speed  # noqa: B018


def test_the_polynomial_of_the_two_species():
    m = example("two_species_wave")
    terms = sympy.Poly(m.symbolic.wave_polynomial, m.symbolic.symbols["λ"]).all_coeffs()
    found = [number(m, term, c=3, v=-5) for term in terms]
    assert_allclose(found, [1, -1.336, 0.016222222, 0.0030284444], rtol=1e-7)


def test_the_wave_system_is_the_equation_in_a_moving_frame():
    m = unwarned(LINE + SIR.format("I") + "diffuse I with D * S\nadvect S, I with v * S * I")
    c, D, v, S, I = formula(m, "c, D, v, S, I")
    system = {m.symbolic.symbols[name]: expr for name, expr in m.symbolic.wave_system.items()}

    def along(expr):
        return sum(expr.diff(unknown) * slope for unknown, slope in system.items())

    for u, diffusion in ((S, 0), (I, D * S)):
        flux = v * S * I * u - diffusion * along(u)
        assert sympy.cancel(c * along(u) + along(flux) - m.symbolic.equations[u.name]) == 0


def test_levels_stages_and_names_that_are_taken():
    m = unwarned(f"""{LINE}index a = 1 to 2
param c = 2, λ = 0.5, D[a] = [1, 2]
compartment I[a]
infected I
-> I[a] @ c * I[a] * (1 - I[a])
I[a] -> @ λ * I[a]  stages 2
diffuse I[a] with D[a]""")
    symbols = m.symbolic.symbols
    assert len(m.symbolic.wave_system) == 8 and set(m.symbolic.wave_system) <= set(symbols)
    assert sympy.degree(m.symbolic.wave_polynomial, symbols["λ_wave"]) == 8
    assert m.symbolic.wave_polynomial.has(symbols["c_wave"]) and symbols["c"] != symbols["c_wave"]


@pytest.mark.parametrize(
    ("text", "speed"),
    [
        (
            LINE + SIR.format("I") + "diffuse I with D\nadvect I with v",
            "v + 2*sqrt(D*(S0*beta - gamma))",
        ),
        (
            PLANE + SIR.format("I") + "diffuse I with (D, b)\nadvect I with (v, w)",
            "v + 2*sqrt(D*(S0*beta - gamma))",
        ),
        (LINE + SIR.format("I") + "advect I with w", "w"),
        (LINE + STRAINS + "diffuse A, B with D", "2*sqrt(D*Max(p - r, q - s))"),
        (
            LINE + STRAINS + "diffuse A with D\ndiffuse B with E",
            "Max(2*sqrt(D*(p - r)), 2*sqrt(E*(q - s)))",
        ),
        (LINE + VECTORS + "diffuse A, B with D", "sqrt(2*D*(sqrt((r - s)**2 + 4*p*q) - r - s))"),
    ],
)
def test_speeds(text, speed):
    m = unwarned(text)
    for changed in ({}, {"D": 0.7}):
        expected = number(m, formula(m, speed), **changed)
        assert number(m, m.symbolic.wave_speed, **changed) == pytest.approx(expected, rel=1e-12)


def test_a_speed_where_two_curves_cross():
    m = unwarned(LINE + STRAINS + "A -> B @ A / 4\ndiffuse A with 9 * D\ndiffuse B with E")
    decay = np.sqrt((0.2 - 0.05) / (27 - 1))
    assert number(m, m.symbolic.wave_speed) == pytest.approx(decay + 0.2 / decay, rel=1e-12)


@pytest.mark.parametrize("height", ["exp(-b * abs(z))", "exp(-z^2 / b^2)"])
def test_speeds_through_a_kernel_hold_away_from_the_defaults(height):
    m = unwarned(LINE + SIR.format("conv(k, I)") + f"advect I with v\nkernel k(z) = {height}")
    speed = m.symbolic.wave_speed

    @settings(max_examples=3, deadline=None)
    @given(st.fixed_dictionaries({name: st.floats(0.5, 3) for name in ("beta", "b", "v")}))
    def agrees(params):
        assert number(m, speed, **params) == pytest.approx(m.wave_speed(params).speed, rel=1e-7)

    agrees()


def test_no_wave_and_no_space():
    dying = model(LINE + SIR.format("I / 10") + "diffuse I with D * b\nadvect I with v")
    with pytest.raises(epidsl.AnalysisError, match=r"no wave.*`wave_speed"):
        dying.symbolic.wave_speed  # noqa: B018
    for name in ("wave_system", "wave_polynomial", "wave_speed"):
        with pytest.raises(epidsl.AnalysisError, match="no space"):
            getattr(example("sir").symbolic, name)
