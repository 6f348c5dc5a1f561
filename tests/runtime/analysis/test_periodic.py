"""R0 over a period, against closed forms and scipy's monodromy matrices."""

import math
from functools import partial
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq
from support import example, model, unwarned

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


def threshold(rates, period, jumps=(), switches=()):
    """By scipy: `rates(t, r)` is F/r - V, and `jumps` holds (time, matrix)."""
    ends = sorted({0, period, *switches, *(time for time, _ in jumps)})
    size = len(rates(0, 1))

    def growth(r):
        x = np.eye(size)
        for a, b in pairwise(ends):
            for time, matrix in jumps:
                x = matrix @ x if time == a else x

            def slope(t, x, a=a, b=b):
                inside = min(max(t, a + 1e-9), b - 1e-9)
                return (rates(inside, r) @ x.reshape(size, size)).ravel()

            run = solve_ivp(
                slope, (a, b), x.ravel(), "DOP853", rtol=1e-10, atol=1e-30, first_step=1e-3
            )
            x = run.y[:, -1].reshape(size, size)
        return np.log(abs(np.linalg.eigvals(x)).max())

    return brentq(growth, 0.2, 10, xtol=1e-9)


def pulse_r0(beta=0.5, gamma=0.1, mu=1e-3, p=0.4, T=365):
    """beta/(gamma + mu) times the mean of S, which relaxes to 1 between pulses."""
    lost = -math.expm1(-mu * T)
    return beta / (gamma + mu) * (1 - p * lost / (mu * T * (p + (1 - p) * lost)))


def elasticity(function, values, name):
    up, down = (function(**{**values, name: values[name] * math.exp(h)}) for h in (1e-4, -1e-4))
    return math.log(up / down) / 2e-4


PULSE = """
    param beta = 0.5, gamma = 0.1, mu = 1e-3, p = 0.4 between 0 and 1, T = 365, A = 100, N0 = 1
    compartment S, I, R, doses
    infected I
    init S = 0.99 * N0, I = 0.01 * N0
    let N = S + I + R
    -> S @ mu * N
    S -> I @ beta * S * I / N
    I -> R @ gamma * I
    X -> @ mu * X  for X in S, I, R
    at A every T: S = (1 - p) * S, R = R + p * S, doses = doses + p * S
"""


@pytest.mark.parametrize("A", [0, 100, 365, 365 - 1e-11, -40, 3700.5, 1e9])
def test_pulse_vaccination_whenever_it_begins(A):
    period = 1095 if A in (100, 365) else 365
    assert model(PULSE).r0({"A": A}, period=period) == pytest.approx(pulse_r0(), rel=1e-8)


@pytest.mark.parametrize(("T", "p"), [(1, 1e-4), (7, 1e-3), (7, 0.5), (365, 0.1), (365 / 12, 1)])
@pytest.mark.parametrize("N0", [1e-12, 1e16])
def test_slow_demography_settles_to_the_true_cycle(T, p, N0):
    values = {"mu": 1 / (70 * 365), "T": T, "p": p}
    found = model(PULSE).r0({**values, "N0": N0}, period=T)
    assert found == pytest.approx(pulse_r0(**values), rel=1e-8)


def test_a_rate_that_is_switched_on_with_the_pulses():
    m = model(PULSE.replace("gamma * I", "gamma * (1 + (t > A)) * I"))
    assert m.r0({"A": 2000}, period=365) == pytest.approx(pulse_r0(gamma=0.2), rel=1e-8)


def test_a_long_chain_of_ages_that_starts_all_but_empty():
    m = model("""
        index a = 1 to 25
        compartment S[a], I
        infected I
        init S[1] = 1
        S[a] -> S[a + 1] @ S[a] / 1000  where a < 25
        S[25] -> S[1] @ S[25] / 1000
        -> I @ 5 * S[25] * I
        I -> @ I / 10
    """)
    assert m.r0(period=7) == pytest.approx(2, rel=1e-8)


def test_pulses_that_enter_the_first_stage():
    m = model("""
        compartment E, I, Q
        infected E, I, Q
        -> E @ 0.3 * I
        E -> I @ E / 3 stages 2
        I -> @ I / 4
        I -> Q @ I / 10
        Q -> @ Q / 9
        at 1 every 5: E = E + new(Q / 2), Q = Q / 2
    """)
    jump = np.eye(4)
    jump[[0, 3], 3] = 0.5

    def excess(r0):
        rates = np.diag([-2 / 3, -2 / 3, -0.35, -1 / 9]) + np.diag([2 / 3, 2 / 3, 0.1], -1)
        rates[0, 2] = 0.3 / r0
        return max(abs(np.linalg.eigvals(jump @ expm(5 * rates)))) - 1

    assert m.r0(period=5) == pytest.approx(brentq(excess, 0.1, 10), rel=1e-7)


def test_the_critical_coverage_of_pulses():
    truth = brentq(lambda p: pulse_r0(p=p) - 1, 0, 1, xtol=1e-14)
    for start in (0, 0.4):
        found = model(PULSE).solve_for("p", r0=1, params={"p": start}, period=365)
        assert found == pytest.approx(truth, rel=1e-8)
    with pytest.raises(epidsl.AnalysisError, match=r"`T` cannot be moved.*does not divide"):
        model(PULSE).solve_for("T", r0=1, period=365)


@pytest.mark.parametrize(("T", "p"), [(365, 0.4), (7, 1e-3)])
def test_elasticities_with_pulses(T, p):
    values = {"beta": 0.5, "gamma": 0.1, "mu": 1 / (70 * 365), "p": p, "T": T}
    with pytest.warns(epidsl.ModelWarning, match="W304: R0 has no derivative by T: .* period"):
        found = model(PULSE).sensitivity(params=values, period=T)
    truth = {name: elasticity(pulse_r0, values, name) for name in values}
    assert found == pytest.approx({**truth, "T": np.nan, "A": 0, "N0": 0}, abs=1e-6, nan_ok=True)


def test_elasticities_follow_a_conserved_total_and_the_path_to_the_cycle():
    m = model("""
        param b = 3e-4, N = 1000, u = 1e-5, v = 3e-5, w = 2e-5
        compartment U, S, P, R, I
        infected I
        init U = N
        U -> S @ u * U
        U -> P @ v * U
        S -> R @ w * S
        R -> S @ 1e-5 * R
        S -> I @ b * (1 + cos(2 * pi * t / 7)) * S * I
        I -> S @ I / 10
    """)
    truth = {"b": 1, "N": 1, "u": 0.75, "v": -0.75, "w": -2 / 3}  # of 10 b N u/(u + v)/(1 + 1e5 w)
    assert m.r0(period=7) == pytest.approx(0.25, rel=1e-7)
    assert m.sensitivity(period=7) == pytest.approx(truth, abs=1e-5)


@pytest.mark.parametrize(
    "season",
    ["1 + 1e-3 * cos(2 * pi * t / T)", "(mod(t, T) < T / 4) * 4", "1 + f * sin(2 * pi * t / T)"],
)
def test_the_period_of_the_forcing_has_no_elasticity(season, tmp_path):
    (tmp_path / "f.csv").write_text("t,f\n0,0.5\n365,0.5\n")
    m = unwarned(f"""
        param b = 0.2, T = 365
        input f = read("{tmp_path / "f.csv"}")
        compartment I
        infected I
        -> I @ b * ({season}) * I
        I -> @ I / 10
    """)
    with pytest.warns(epidsl.ModelWarning, match="no derivative by T:"):
        assert m.sensitivity(period=365)["b"] == pytest.approx(1, abs=1e-7)
    with pytest.raises(epidsl.AnalysisError, match=r"`T` cannot be moved.*does not repeat"):
        m.solve_for("T", r0=1, period=365)


SEI = """
    param b = 0.3, term = 1, beta = b * term
    compartment S, E, I, C
    infected E, I
    init S = 1
    S -> E + C @ beta * S * I
    E -> I @ E / 8
    I -> S @ I / 5
"""


def sei(beta):
    return lambda t, r: np.array([[-1 / 8, beta(t) / r], [1 / 8, -1 / 5]])


@pytest.mark.parametrize(
    "events",
    [
        "at 10 every 50: term = 0.2\nat 30 every 50: term = 1.5",
        "at 510 every 50: beta = 0.06\nat 30 every 50: beta = 0.45",
        "at 10 every 10: term = if mod(t, 50) >= 10 and mod(t, 50) < 30 then 0.2 else 1.5",
        "at 10 every 50: term = 0.2 * S, due = 30\nat due every 50: term = 1.5\nparam due = 0",
    ],
)
def test_school_terms(events):
    truth = threshold(sei(lambda t: 0.06 if 10 <= t < 30 else 0.45), 50, switches=(10, 30))
    assert unwarned(SEI + events).r0(period=50) == pytest.approx(truth, rel=1e-6)


def test_a_spray_that_wears_off_from_the_time_of_the_last_round():
    text = SEI.replace("beta * S", "beta * (1 - exp(-(t - last) / 10)) * S")
    rates = sei(lambda t: 0.3 * (1 - math.exp(-((t - 20) % 50) / 10)))
    found = model(text + "param last = 0\nat 20 every 50: last = t").r0(period=50)
    assert found == pytest.approx(threshold(rates, 50, switches=[20]), rel=1e-6)


def test_a_parameter_that_follows_the_uninfected():
    m = model(PULSE.replace("+ p * S\n", "+ p * S, beta = S\n"))
    lost = -math.expm1(-0.365)
    before = lost / (0.4 + 0.6 * lost)
    assert m.r0(period=365) == pytest.approx(pulse_r0(beta=before), rel=1e-8)


def test_events_that_cure_and_move_the_infected():
    m = model(
        SEI + "at 0 every 25: I = 0.1 * I, S = S + 0.9 * I\nat 0 every 50: E = E / 2, I = I + E / 2"
    )
    cure, move = np.diag([1, 0.1]), np.array([[0.5, 0], [0.5, 1]])
    truth = threshold(sei(lambda t: 0.3), 50, [(0, cure), (0, move), (25, cure)])
    assert m.r0(period=50) == pytest.approx(truth, rel=1e-6)
    assert m.r0(period=50, at="initial") == pytest.approx(truth, rel=1e-6)


def test_the_infected_may_leave_by_events_alone():
    m = model("param k = 0.5\ncompartment I\ninfected I\n-> I @ I / 10\nat 3 every 10: I = k * I")
    assert m.r0(period=10) == pytest.approx(1 / math.log(2), rel=1e-9)
    assert m.r0({"k": 0}, period=10) == 0
    with pytest.raises(epidsl.AnalysisError, match="never leave `I`"):
        m.r0({"k": 1}, period=10)


def test_an_event_takes_from_every_stage():
    m = model(SEI.replace("I / 5", "I / 5 stages 2") + "at 5 every 20: I = 0.3 * I")

    def rates(t, r):
        return np.array([[-1 / 8, 0.3 / r, 0.3 / r], [1 / 8, -0.4, 0], [0, 0.4, -0.4]])

    truth = threshold(rates, 20, [(5, np.diag([1, 0.3, 0.3]))])
    assert m.r0(period=20) == pytest.approx(truth, rel=1e-6)


def test_those_moved_into_stages_spread_like_those_there():
    m = model(SEI.replace("I / 5", "I / 5 stages 2") + "at 0 every 4: E = 0.2 * E, I = I + 0.8 * E")

    def growth(r):
        flow = expm(4 * np.array([[-1 / 8, 0.3 / r, 0.3 / r], [1 / 8, -0.4, 0], [0, 0.4, -0.4]]))
        x = np.ones(3)
        for _ in range(200):
            x = x / x.sum()
            x = flow @ [0.2 * x[0], *(x[1:] * (1 + 0.8 * x[0] / x[1:].sum()))]
        return x.sum() - 1

    assert m.r0(period=4) == pytest.approx(brentq(growth, 0.5, 5), rel=1e-7)


def test_indexed_events_on_dates():
    m = model("""
        time 2021-01-01 to 2022-12-31
        index town = 1 to 2
        param p[town] = [0.4, 0.2], first = 2024-03-01, gap[town] = [365, 73]
        compartment S[town], I[town]
        infected I
        -> S[i] @ 1e-3
        S[i] -> I[i] @ 0.5 * S[i] * I[i]
        I[i] -> @ 0.101 * I[i]
        S[i] -> @ 1e-3 * S[i]
        at first + 30 * i every gap[i]: S[i] = (1 - p[i]) * S[i]
    """)
    assert m.r0(period=365) == pytest.approx(pulse_r0(), rel=1e-8)
    assert m.r0({"p": [0.9, 0.2]}, period=365) == pytest.approx(pulse_r0(p=0.2, T=73), rel=1e-8)


def test_a_state_that_only_an_event_reads_is_no_tally():
    m = model("""
        compartment young, S, I
        infected I
        -> young @ 2
        S -> I @ 1e-3 * S * I
        I -> @ I / 10
        S -> @ S / 100
        at 0 every 365: S = S + young, young = 0
    """)
    assert m.r0(period=365) == pytest.approx(2, rel=1e-7)  # the mean of S is births over deaths


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ("at 0 every 20: I = I / 2", r"every 20, which does not divide .*\n.*`period=100`"),
        ("at 0 every 50: I = I + 1e-9", "brings infected into `I` when there are none"),
        ("at 0 every 50: term = 0.9 * term", "sets `term`, which does not repeat"),
        ("at 0 every 50: term = 3 - term", "sets `term`, which does not repeat"),
        ("at 0 every 50: I = if mod(t, 150) > 90 then 0 else I", "does not do the same in every"),
        ("at 0 every 50: I = sqrt(I)", "has no derivative"),
        ("at 0 every 50: I = I - E", "takes from `I` when that is empty"),
        ("at 0 every 1: I = 2 * I", "multiplies `E`, `I` faster than they leave"),
    ],
)
def test_an_event_that_does_not_fit_the_period_is_named(event, reason):
    m = unwarned(SEI + event)
    with pytest.warns(epidsl.ModelWarning, match=rf"W305: .*\(line 8\): it .*{reason}"):
        assert m.r0(period=50) == pytest.approx(1.5, rel=1e-8)
    for call in (m.sensitivity, partial(m.solve_for, "b", r0=1)):
        with pytest.raises(epidsl.AnalysisError, match=r"the event .*\(line 8\)"):
            call(period=50)


@pytest.mark.parametrize(
    "event", ["at 20: term = 0", "when 900 < t < 910: I = 0", "when t > 900 or I > 1: S = 0"]
)
def test_an_event_that_does_not_repeat_is_left_out(event):
    with pytest.warns(epidsl.ModelWarning, match=r"W305: .*\(line 8\): only `at"):
        assert unwarned(SEI + event).r0(period=50) == pytest.approx(1.5, rel=1e-8)


def test_events_that_cannot_matter_draw_no_warning():
    events = "at 0 every 7: C = 0\nat 9: C = C + S\nwhen I > 0.1: term = 0\nwhen C > 5: S = S / 2"
    assert model(SEI + events).r0(period=50) == pytest.approx(1.5, rel=1e-8)


def test_a_held_state_overrules_pulses():
    with pytest.warns(epidsl.ModelWarning, match="W305: .*`at=` holds the uninfected still"):
        assert model(PULSE).r0(period=365, at="initial") == pytest.approx(0.5 / 0.101)


def test_a_state_far_smaller_than_the_largest():
    m = model("""
        param unit = 1e16, a = 0.1 / unit
        compartment s, i, M, V
        infected i, V
        init s = 0.99e-12, i = 0.01e-12, M = unit / 3
        s' = 1e-16 - 1e-4*s - a*s*V + 0.05*i
        i' = a*s*V - 0.0501*i
        M' = 0.1*unit - 0.1*M - 0.2e12*M*i
        V' = 0.2e12*M*i - 0.1*V
    """)
    assert m.r0(period=365) == pytest.approx(math.sqrt(0.2 / 0.0501), rel=1e-8)


def test_a_dead_end_class_and_a_long_off_season():
    m = model("""
        compartment S, I, C
        infected I, C
        init S = 1
        S -> I @ 30 * (mod(t, 365) > 265) * S * I
        I -> S @ 3 * I
        I -> C @ I / 1000
        C -> S @ C / 1000
    """)
    assert m.r0(period=365) == pytest.approx(30 * 100 / 365 / 3.001, rel=1e-8)


def test_linked_groups_that_drift_further_apart_than_floats_reach():
    m = model("""
        compartment x, y
        infected x, y
        -> x @ 24 * (mod(t, 400) < 200) * x
        -> y @ 12 * (mod(t, 400) >= 200) * y
        X -> @ 5 * X  for X in x, y
        at 0 every 400: x = y, y = x
    """)
    assert m.r0(period=400) == pytest.approx((12 + 6) / 2 / 5, rel=1e-8)


def test_vectors_that_all_but_vanish_in_winter_and_start_from_a_few():
    m = model("""
        compartment M, I
        infected I
        init M = 1e-3
        M' = if 50 < mod(t, 200) < 150 then 2 * M * (1 - M) else -M
        I' = new(I * M * (50 < mod(t, 200) < 150)) - I / 10
    """)
    # log M comes back to its value, so in summer the integral of 2 (1 - M) is 100.
    assert m.r0(period=200) == pytest.approx(50 / 20, rel=1e-6)


@pytest.mark.parametrize(("start", "hosts"), [(0.31, 1), (5, 1), (0.29, 0.1)])
def test_slow_hosts_settle_in_the_basin_that_they_start_in(start, hosts):
    m = model("""
        param start = 1
        compartment S, I
        infected I
        init S = start
        S' = 1e-4 * (S - 0.1) * (S - 0.3) * (1 - S) - S * I
        I' = S * I - I / 2
    """)
    assert m.r0({"start": start}, period=7) == pytest.approx(2 * hosts, rel=1e-7)


def test_an_invader_meets_what_a_resident_outbreak_leaves():
    m = model("""
        compartment S, J, I
        infected I
        init S = 0.99, J = 0.01
        S -> J @ 0.2 * S * J
        S -> I @ S * I
        X -> @ X / 10  for X in I, J
    """)
    left = brentq(lambda s: s - 0.99 * math.exp(-2 * (1 - s)), 0, 0.5)
    assert m.r0(period=7) == pytest.approx(10 * left, rel=1e-7)


def test_a_reservoir_is_noticed_though_it_infects_only_in_season():
    m = model("""
        compartment I, W
        infected I
        -> I @ I / 20 + (100 < mod(t, 365) < 110) * W
        I -> @ I / 10
        W' = I - W
    """)
    with pytest.warns(epidsl.ModelWarning, match="W307: .*passes through `W`"):
        m.r0(period=365)


def test_infection_that_events_pass_on_is_noticed():
    m = model("""
        param foi = 0
        compartment S, I
        infected I
        init S = 1
        S -> I @ foi * S
        I -> S @ I / 10
        at 0 every 1: foi = 0.3 * I
    """)
    with pytest.warns(epidsl.ModelWarning, match=r"W307: .*\n.*through `foi`"):
        m.r0(period=7)


def test_pulses_that_empty_the_susceptibles_for_good():
    with pytest.warns(epidsl.ModelWarning, match="W308: .*`S` empties"):
        assert model(PULSE).r0({"mu": 0}, period=365) == 0


RATES = """
    param beta = 0.5, sigma = 0.2, gamma = 0.1, mu = 1e-3, a = 0.3, p = 0.4, keep = 0.5, A = 0
    param day = 1, hosts = 1, unit = 1
    let season = 1 + a * cos(2 * pi * t / (60 * day))
"""
PLAIN = """
    compartment S, E, I
    infected E, I
    init S = hosts
    S' = (mu * (hosts - S) - beta * season * S * I / unit) / day
    E' = (beta * season * S * I / unit - sigma * E) / day
    I' = (sigma * E * unit / hosts - gamma * I) / day
    at A * day every 60 * day: S = (1 - p) * S, I = keep * I
"""
WRITINGS = [
    PLAIN,
    PLAIN
    + "compartment cost\ncost' = S * exp(-t / (900 * day))\nat 0 every 7 * day: cost = cost + S",
    """
    index k = 1 to 3
    compartment S[k], E[k], I[k]
    infected E, I
    let force = beta * season * sum(I[j] for j in k) / (3 * hosts * day)
    -> S[k] @ mu * hosts / day
    S[k] -> @ mu * S[k] / day
    S[k] -> E[k] @ force * S[k]
    E[k] -> I[k] @ sigma * E[k] / day
    I[k] -> @ gamma * I[k] / day
    at (A + 60 * k) * day every 60 * day: S[k] = (1 - p) * S[k], I[k] = keep * I[k]
    """,
    PLAIN + "compartment J\ninfected J\nJ' = (1e-3 * season * S * J / hosts - 20 * J) / day",
]
decades = st.integers(-12, 16).map(lambda k: 10.0**k)


@settings(max_examples=4)
@given(
    st.fixed_dictionaries(
        {
            "beta": st.floats(0.5, 0.8),
            "sigma": st.floats(0.1, 2),
            "mu": st.floats(4e-3, 0.1),
            "a": st.floats(0, 1),
            "p": st.floats(0, 0.5),
            "keep": st.floats(0.05, 1),
            "A": st.integers(0, 500),
        }
    ),
    st.fixed_dictionaries(
        {"hosts": decades, "unit": decades, "day": st.sampled_from([1 / 365, 86400])}
    ),
)
def test_every_writing_in_any_units_has_the_threshold_of_the_monodromy_matrix(values, units):
    beta, sigma, mu, a, p, keep, A = (
        values[k] for k in ["beta", "sigma", "mu", "a", "p", "keep", "A"]
    )

    def rates(t, r):  # from one pulse to the next
        S = 1 - p * math.exp(-mu * t) / (1 - (1 - p) * math.exp(-60 * mu))
        force = beta * (1 + a * math.cos(2 * math.pi * (t + A) / 60)) * S
        return np.array([[-sigma, force / r], [sigma, -0.1]])

    truth = threshold(rates, 60, [(0, np.diag([1, keep]))])
    for writing in WRITINGS:
        found = unwarned(RATES + writing).r0({**values, **units}, period=60 * units["day"])
        assert found == pytest.approx(truth, rel=1e-6)
