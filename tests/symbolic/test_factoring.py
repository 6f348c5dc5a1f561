"""The quick factoring of sparse polynomials, against sympy's own."""

import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

from epidsl.symbolic.closed.elimination import solve
from epidsl.symbolic.closed.polynomials import factor_expression

a, b, k, x, y = sympy.symbols("a b k x y")
monomials = st.lists(st.sampled_from([a, b, x, y]), max_size=3).map(lambda s: sympy.Mul(*s))
terms = st.builds(sympy.Mul, st.sampled_from([-2, -1, 1, 3]), monomials)
sums = st.lists(terms, min_size=1, max_size=3).map(lambda t: sympy.Add(*t)).filter(bool)


@settings(max_examples=60)
@given(st.lists(sums, min_size=1, max_size=3), sums)
def test_factors_are_sympys(factors, divisor):
    expr = sympy.expand(sympy.Mul(*factors)) / divisor
    found, expected = factor_expression(expr), sympy.factor(expr)
    assert set(sympy.Mul.make_args(found)) == set(sympy.Mul.make_args(expected))


def test_what_a_lump_hides_is_still_seen():
    lumps = {k: a + b}
    (case,) = solve([(k - a - b) * x + y - 1, y - 1], [x, y], lumps=lumps)
    assert case.free == [x]
    cases = solve([x**2 - k * x + a * b], [x], lumps=lumps)
    assert {case.steps[0][1] for case in cases} == {a, b}
    (case,) = solve([x**2 - k, x**2 - a - b], [x], lumps=lumps)
    assert list(case.roots) == [x]
