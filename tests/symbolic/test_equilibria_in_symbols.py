"""Equilibria in terms of a root of one polynomial, and with tallies. All worked out by hand."""

import pickle

import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose
from support import model, unwarned

import epidsl
from epidsl.symbolic.closed import forms
from epidsl.symbolic.closed.roots import Root

# Three groups, each with i = c λ / (c λ + g), so that 1 = Σ b c / (c λ + g).
GROUPS = """
    param b = 0.5, g = 1, c1 = 1, c2 = 2, c3 = 4
    compartment S1, S2, S3, I1, I2, I3
    infected I1, I2, I3
    init S1 = 1, S2 = 1, S3 = 1
    let force = b * (I1 + I2 + I3)
    S1 -> I1 @ c1 * force * S1
    S2 -> I2 @ c2 * force * S2
    S3 -> I3 @ c3 * force * S3
    I1 -> S1 @ g * I1
    I2 -> S2 @ g * I2
    I3 -> S3 @ g * I3
"""
# At the defaults, (λ + 1)(2λ + 1)(4λ + 1) = (24 λ² + 28 λ + 7)/2.
FORCES = sorted(np.roots([8, 2, -7, -2.5]), reverse=True)

SIR = """
    param A = 10, mu = 0.1, beta = 0.02, g = 0.4, d = 0.1
    compartment S, I, R {}
    infected I
    init S = 99, I = 1
    S' = A - beta*S*I - mu*S
    I' = beta*S*I - (g + d + mu)*I
    R' = g*I - mu*R
"""


def values(m, **params):
    return {m.symbolic.symbols[name]: x for name, x in {**m.parameters, **params}.items()}


def root_in(equilibrium):
    (root,) = sympy.Tuple(*equilibrium.values()).atoms(Root)
    return root


def test_there_is_an_equilibrium_for_each_root_of_the_force_of_infection():
    m = model(GROUPS)
    free, *others = m.symbolic.equilibria
    assert list(free.values()) == [1, 1, 1, 0, 0, 0]
    for equilibrium, force in zip(others, FORCES, strict=True):
        expected = pytest.approx(2 * force / (2 * force + 1), rel=1e-13)
        assert float(equilibrium["I2"].subs(values(m))) == expected
        assert complex(equilibrium["I2"].xreplace(values(m))) == expected
        assert equilibrium["I2"].evalf(subs=values(m)) == expected
    assert str(others[0]["S2"]) == "g/(c2*λ_1 + g)"


def test_the_polynomial_is_shown_once_and_can_be_read():
    m = model(GROUPS)
    found = m.symbolic.equilibria
    for text in (repr(found), str(found[1]), found._repr_latex_(), found[1]._repr_latex_()):
        assert text.count("k-th root") == 1
    assert "c1*c2*c3*λ**3 + " in repr(found) and "root" not in repr(found[0])
    root = root_in(found[1])
    coefficients = sympy.Poly(root.polynomial.subs(values(m)), root.unknown).all_coeffs()
    assert_allclose(np.array(coefficients, float), [8, 2, -7, -2.5])
    assert pickle.loads(pickle.dumps(found)) == found


def test_stability_and_invasion_at_a_root():
    m = model(GROUPS)
    _, endemic, *_ = m.symbolic.equilibria
    conditions = m.symbolic.routh_hurwitz(endemic)
    assert all(condition.subs(values(m)) for condition in conditions)
    assert not all(condition.subs(values(m, b=0.1)) for condition in conditions)  # R0 = 0.7
    assert float(m.symbolic.next_generation(at=endemic).r0.subs(values(m))) == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e16])
def test_a_root_has_full_precision_in_any_units(unit):
    x, a = sympy.symbols("x a")
    coefficients = sympy.Poly((x - 10**12 * a) * (x - a) * (x**2 + a**2) * (x + a / 10**12), x)
    roots = [Root("x", k, *coefficients.all_coeffs()) for k in range(1, 6)]
    found = [complex(root.subs(a, unit)) / unit for root in roots]
    assert_allclose(found, [1e12, 1, -1e-12, 1j, -1j], rtol=1e-14)


def test_a_root_as_a_function_of_its_coefficients():
    a, b = sympy.symbols("a b")
    cube_root = Root("x", 1, a, 0, 0, -b)
    assert abs(cube_root.subs({a: 1, b: 2}).evalf(50) - sympy.cbrt(2)).evalf(50) < 1e-49
    assert float(cube_root.diff(b).subs({a: 1, b: 8})) == pytest.approx(1 / 12)
    assert float(Root("x", 2, 1, -2 * a, a**2).subs(a, 3.0)) == 3
    lost = [Root("x", k, a, 1, -2).subs(a, 0.0) for k in (1, 2)]
    assert float(lost[0]) == 2 and lost[1] is sympy.nan


def test_tallies_change_nothing_else():
    plain = model(SIR.format(""))
    m = model(SIR.format(", D, C") + "    D' = d*I\n    C' = beta*S*I\n    init C = 1")
    assert [(e["D"], e["C"]) for e in m.symbolic.equilibria] == [(0, 1), (sympy.oo, sympy.oo)]
    for found, expected in zip(m.symbolic.equilibria, plain.symbolic.equilibria, strict=True):
        assert {name: found[name] for name in expected} == expected
        assert m.symbolic.routh_hurwitz(found) == plain.symbolic.routh_hurwitz(expected)
    endemic = m.equilibria()[1].state
    assert all(c.subs(values(m)) for c in m.symbolic.routh_hurwitz(endemic))
    assert m.symbolic.next_generation(at=m.symbolic.equilibria[1]).r0 == 1
    with pytest.raises(ValueError, match="`S` cannot be infinite"):
        m.symbolic.routh_hurwitz({"S": np.inf})


def test_conserved_totals_share_out_those_who_have_left():
    m = model("""
        param beta = 0.002, g = 0.3, d = 0.1, N = 1000
        compartment S, I, R, D
        infected I
        init S = N - 1, I = 1
        S -> I @ beta*S*I
        I -> R @ g*I
        I -> D @ d*I
    """)
    S, N, g, d = (m.symbolic.symbols[name] for name in "SNgd")
    (over,) = (each for each in m.symbolic.equilibria if each["S"] == S)
    assert sympy.cancel(over["D"] - d * (N - S) / (g + d)) == 0
    assert sympy.cancel(over["R"] - g * (N - S) / (g + d)) == 0


@pytest.mark.parametrize(
    ("loss", "gain"),
    [
        ("b*S*I/(N*(1 + a*I)) - g*I", "b*S*I/(N + N*a*I) - g*I"),
        ("I*(b*S - g)", "b*S*I - g*I"),
        ("S*I/(1 + a*I/N)", "N*S*I/(N + a*I)"),
    ],
)
def test_two_spellings_of_a_term_keep_a_total(loss, gain):
    symbols = {name: sympy.Symbol(name) for name in "SINabg"}
    S, I = symbols["S"], symbols["I"]
    equations = {S: -sympy.parse_expr(loss, symbols), I: sympy.parse_expr(gain, symbols)}
    assert forms.conserved_totals(equations) == [S + I]


def test_a_parameter_whose_default_is_zero():
    m = model("""
        param beta = 2, g = 1, a = 0, r = 0.5
        compartment S, I
        infected I
        init S = 1
        S -> I @ beta*S*I
        I -> S @ g*I + r*I/(1 + a*I)
    """)
    # With a = 1, 2 (1 - I) = 1 + 1/(2 (1 + I)), or 4 I² + 2 I - 1 = 0.
    found = [float(e["I"].subs(values(m, a=1))) for e in m.symbolic.equilibria]
    assert_allclose(sorted(found), [(-1 - 5**0.5) / 4, 0, (-1 + 5**0.5) / 4])


def test_formulas_that_miss_an_equilibrium_at_the_defaults_are_warned_of():
    m = unwarned("""
        param births = 0.1, deaths = 0.1
        compartment S, I
        infected I
        init S = 1
        -> S @ births * (S + I)
        S -> I @ S * I
        X -> @ deaths * X  for X in S, I
    """)
    with pytest.warns(epidsl.ModelWarning, match="W309"):
        _ = m.symbolic.equilibria


@pytest.mark.parametrize("modules", [None, "numpy", "math"])
def test_a_root_becomes_a_numerical_function(modules):
    a = sympy.Symbol("a")
    cube_root = sympy.lambdify(a, 2 * Root("x", 1, 1, 0, 0, -a), modules)
    assert cube_root(8) == pytest.approx(4)
    assert cube_root(np.array([1, 27])) == pytest.approx([2, 6])
