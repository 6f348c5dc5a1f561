"""R0 has a term for each route. The terms come from following one case by hand."""

import pytest
import sympy
from support import model

WATER = """
    param mu = 0.01, bI = 0.2, bW = 0.3, g = 0.25, xi = 2, d = 0.5
    compartment S, I, W
    infected I, W
    init S = 1
    S' = mu - mu*S - {0}
    I' = {0} - (g + mu)*I
    W' = xi*I - d*W
"""


def parsed(m, *texts):
    """Term by term, so that only their order is left free."""
    names = {name.replace("[", "").rstrip("]"): s for name, s in m.symbolic.symbols.items()}
    return {sympy.parse_expr(text, names) for text in texts}


@pytest.mark.parametrize("incidence", ["bI*S*I + bW*S*W", "S*(bI*I + bW*W)", "bI*(I + W*bW/bI)*S"])
def test_direct_and_through_water(incidence):
    m = model(WATER.format(incidence))
    assert set(m.symbolic.r0.args) == parsed(m, "bI/(g + mu)", "bW*xi/(d*(g + mu))")


def test_a_state_that_is_reached_in_two_ways_has_two_terms():
    m = model("""
        param b = 0.2, e = 0.3, q = 0.1, k = 0.1, h = 0.5, r = 0.2, s = 0.3, u = 0.1
        compartment S, E, Q, I, J, Z
        infected E, Q, I, J, Z
        init S = 1
        S -> E @ b*S*(I + e*J)
        E -> Q @ q*E
        E -> I @ k*E
        Q -> J @ u*Q
        I -> J @ h*I
        I -> S @ r*I
        J -> Z @ s*J
        Z -> S @ Z
    """)
    assert set(m.symbolic.r0.args) == parsed(
        m, "b*k/((k + q)*(h + r))", "b*e*q/(s*(k + q))", "b*e*h*k/(s*(k + q)*(h + r))"
    )


@pytest.mark.parametrize(
    ("slow", "terms"), [("k + mu", ["b*p/g", "b*k*(1 - p)/(g*(k + mu))"]), ("k", ["b/g"])]
)
def test_fast_and_slow_progression_are_one_term_only_if_nobody_is_lost(slow, terms):
    m = model(f"""
        param b = 2, p = 0.1, k = 0.01, mu = 0.02, g = 1
        compartment S, L, I
        infected L, I
        init S = 1
        S -> I @ p*b*S*I
        S -> L @ (1 - p)*b*S*I
        L -> I @ k*L
        L -> S @ ({slow} - k + mu - mu)*L
        I -> S @ g*I
    """)
    assert set(sympy.Add.make_args(m.symbolic.r0)) == parsed(m, *terms)


def test_two_hosts_of_one_vector_inside_a_radical():
    m = model("""
        param a1 = 1, a2 = 2, c1 = 1, c2 = 3, r1 = 1, r2 = 2, u = 4
        compartment x1, x2, v
        infected x1, x2, v
        x1' = a1*v*(1 - x1) - r1*x1
        x2' = a2*v*(1 - x2) - r2*x2
        v' = (c1*x1 + c2*x2)*(1 - v) - u*v
    """)
    assert set((m.symbolic.r0**2).args) == parsed(m, "a1*c1/(r1*u)", "a2*c2/(r2*u)")


def test_each_strain_keeps_its_routes():
    m = model("""
        index k = 1 to 2
        param a[k] = [1, 2], b[k] = [3, 1], s[k] = 2, g[k] = 1
        compartment S, E[k], I[k]
        infected E, I
        init S = 1
        S -> E[j] @ S*(a[j]*E[j] + b[j]*I[j])
        E[j] -> I[j] @ s[j]*E[j]
        I[j] -> S @ g[j]*I[j]
    """)
    assert isinstance(m.symbolic.r0, sympy.Max)
    assert set(m.symbolic.r0.args) == parsed(m, "a1/s1 + b1/g1", "a2/s2 + b2/g2")


def test_three_alike_groups_have_the_root_that_their_symmetry_gives():
    m = model("""
        param a = 2, b = 1, g = 1
        compartment x, y, z
        infected x, y, z
        x' = (a*x + b*y + b*z)*(1 - x) - g*x
        y' = (a*y + b*x + b*z)*(1 - y) - g*y
        z' = (a*z + b*x + b*y)*(1 - z) - g*z
    """)
    assert {m.symbolic.r0} == parsed(m, "(a + 2*b)/g")


def test_many_stages_are_not_multiplied_out():
    m = model("""
        index k = 1 to 14
        param b[k] = 0.1, g[k] = 1, mu = 0.01
        compartment S, I[k]
        infected I
        init S = 1
        S -> I[1] @ S*sum(b[j]*I[j] for j in k)
        I[j] -> I[j + 1] @ g[j]*I[j]  where j < last(k)
        I[j] -> S @ mu*I[j]
    """)
    assert len(m.symbolic.r0.args) == 14
