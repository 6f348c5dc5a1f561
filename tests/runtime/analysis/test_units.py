"""Each state has a scale of its own, and so has each part of a parameter's range."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import example, model, states_of

# With every unit 1, R0 = 5 and the endemic equilibrium is S = 1/3, I = 1/15, R = 3/5, B = 2/3.
CHOLERA = """
    param a = 1/2, s = 1, i = 1, r = 1, w = 1
    compartment S, I, R, B
    infected I, B
    init S = 0.9*s, I = 0.1*i
    let N = S/s + I/i + R/r, force = a*{0}/(1 + B/w)
    S' = s*(0.1*N - force*S/s - 0.1*S/s)
    I' = i*(force*S/s - I/i)
    R' = r*(0.9*I/i - 0.1*R/r)
    B' = w*(10*I/i - B/w)
"""
UNITS = [
    {"s": 1, "i": 1, "r": 1, "w": 1},
    {"s": 1e16, "i": 1e-11, "r": 1, "w": 1e16},
    {"s": 1e-12, "i": 1e16, "r": 1e9, "w": 1e-12},
]
both_methods = pytest.mark.parametrize("dose", ["B/w", "abs(B)/w"], ids=["algebra", "search"])


@both_methods
@pytest.mark.parametrize("units", UNITS)
def test_r0_and_equilibria(dose, units):
    m = model(CHOLERA.format(dose))
    assert m.r0(units) == pytest.approx(5, rel=1e-12)
    assert m.sensitivity(params=units) == pytest.approx(
        {"a": 1} | dict.fromkeys(units, 0), abs=1e-7
    )
    found = m.equilibria(units)
    expected = np.array([[1, 0, 0, 0], [1 / 3, 1 / 15, 3 / 5, 2 / 3]])
    assert_allclose(states_of(found), expected * list(units.values()), rtol=1e-10)
    assert [each.stable for each in found] == [False, True]
    assert_allclose(found[0].eigenvalues, [-1 - 5**0.5, -0.1, 0, 5**0.5 - 1], atol=1e-12)


@pytest.mark.parametrize("units", UNITS[1:])
def test_branches_and_a_goh_function(units):
    m = model(CHOLERA.format("B/w"))
    diagram = m.bifurcation("a", 0, 1, params=units)
    (point,), (_, endemic) = diagram.points, diagram.branches
    assert (point.value, point.backward) == (pytest.approx(0.1, rel=1e-9), False)
    a = endemic.values
    assert_allclose(endemic["I"] / units["i"], (a - 0.1) / (10 * a + 1), atol=1e-10)
    assert m.lyapunov(units).found


BILLION = """
    param beta = 2e-10, cover = 0, N = 1e9
    compartment S, I
    infected I
    init S = N - 1, I = 1
    S' = 1e-5*N*(1 - cover) - beta*S*I - 1e-5*S
    I' = beta*S*I - 0.1*I
"""


@pytest.mark.parametrize("high", [1e-9, 1e-3, 100])
def test_a_threshold_near_the_start_of_a_range(high):
    diagram = model(BILLION).bifurcation("beta", 0, high)
    (point,), (free, endemic) = diagram.points, diagram.branches
    assert point.value == pytest.approx(1e-10, rel=1e-7, abs=0) and point.backward is False
    assert (free.values.min(), free.values.max(), endemic.values.max()) == (0, high, high)
    assert_allclose(endemic["S"], 0.1 / endemic.values, rtol=1e-8)
    assert endemic.values.min() == pytest.approx(1e-10, rel=1e-7, abs=0) and endemic.stable.all()


@pytest.mark.parametrize("incidence", ["beta*S*I", "beta*S*abs(I)"])
def test_slow_births_beside_a_huge_rate_of_infection(incidence):
    m = model(BILLION.replace("beta*S*I", incidence))
    params = {"beta": 1e-2, "cover": 1e-5}
    assert m.disease_free(params)["S"] == pytest.approx(1e9 - 1e4, rel=1e-11)
    assert [each.stable for each in m.equilibria(params)] == [False, True]


def test_births_that_cancel_deaths_inside_one_bracket():
    m = model("""
        param mu = 0.013
        compartment S, I
        infected I
        init S = 0.97*3e-3, I = 0.03
        S' = 3e-3*(mu*(S/3e-3 + I) - 2*S/3e-3*I - mu*S/3e-3 + I)
        I' = 2*S/3e-3*I - (1 + mu)*I
    """)
    assert m.r0() == pytest.approx(2 / 1.013, rel=1e-12)


def test_a_threshold_near_the_end_of_a_range():
    (point,) = model(BILLION).bifurcation("cover", 0, 1, params={"beta": 1e-3}).points
    assert 1 - point.value == pytest.approx(1e-7, rel=1e-5) and point.backward is False


def test_a_fold_near_the_start_of_a_range_on_a_branch_of_its_own():
    m = model("param g = 1\ncompartment I\ninfected I\nI' = 4e-6*(1 - I)*I^2 - g*I")
    (fold,) = m.bifurcation("g", 0, 1).points
    assert (fold.kind, fold.value) == ("fold", pytest.approx(1e-6, rel=1e-7))


@pytest.mark.parametrize("unit", [1e-12, 1, 1e16])
@pytest.mark.parametrize("risk", ["I/u/(1 + I/u)", "2*(sqrt(1 + I/u) - 1)/I*I"])
def test_limits_at_zero(unit, risk):
    m = model(f"""
        param u = {unit}
        compartment S, I
        infected I
        init S = 1
        S' = I/u - 3*S*{risk}
        I' = 3*u*S*{risk} - I
    """)
    assert m.r0() == pytest.approx(3, rel=1e-12)


def test_a_limit_far_below_its_start():
    m = model("compartment S, I\ninfected I\ninit S = 1e9\nS' = 1e-7 - S - S*I\nI' = S*I - 1e-8*I")
    assert m.r0() == pytest.approx(10, rel=1e-10)


def test_a_total_over_states_that_are_seldom_entered_and_seldom_left():
    names = [f"x{k}" for k in range(4)]
    flows = [
        f"{a} -> {b} @ {rate}*abs({a})\n{b} -> {a} @ {rate}*{b}"
        for a, b, rate in zip(names, names[1:], [1, 1e-4, 1e-8], strict=False)
    ]
    m = model("\n".join([f"compartment {', '.join(names)}", "init x0 = 4", *flows]))
    assert_allclose(states_of(m.equilibria()), [[1] * 4], rtol=1e-7)
    assert_allclose(states_of(example("random_walk").equilibria()), 1 / 201, rtol=1e-11)


@pytest.mark.parametrize("units", [{"w": 1e16, "s": 1e-12}, {"w": 1e-12, "s": 1e16}])
def test_a_wave(units):
    m = model("""
        space x = -50 to 50 cells 64
        param s = 1, w = 1
        compartment S, I, B
        infected I, B
        init S = s
        let cases = 4*S/s*B/w
        S' = s*(I - cases)
        I' = cases - I
        B' = w*I - B
        diffuse S, I, B with 1
    """)
    assert m.wave_speed(units).speed == pytest.approx(2)  # the growth rate is sqrt(4) - 1
    profile = m.wave_profile(None, units)
    behind = [profile["S"][0] / units["s"], profile["I"][0], profile["B"][0] / units["w"]]
    assert_allclose(behind, [1 / 4, 3 / 4, 3 / 4], rtol=1e-4)


@pytest.mark.parametrize("unit", [1e16, 1e-12])
def test_a_model_too_large_to_factorise(unit):
    m = model("""
        param w = 1
        index k = 1 to 6000
        compartment S[k], I[k], B[k]
        infected I, B
        init S = 1
        let mean = sum(B[j] for j in k)/6000
        S[i] -> I[i] @ 2*S[i]*(B[i] + mean)/w
        I[i] -> S[i] @ I[i]
        B[i]' = w*I[i] - B[i]
    """)
    found = m.next_generation({"w": unit})
    assert [found.r0, found.growth_rate] == pytest.approx([4, 1], rel=1e-10)
