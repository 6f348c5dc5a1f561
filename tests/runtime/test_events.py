import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import both_methods, example, model, slope

import epidsl


@both_methods
def test_output_at_an_event_shows_the_state_after_it(method):
    m = model("""
        compartment S, V
        init S = 100
        loss: S -> @ S / 10
        at 0: S = 2 * S
        at 1 every 2: S = 0.8 * S, V = V + 0.2 * S
        at -5: S = 0
    """)
    t = np.arange(6.0)
    with pytest.warns(epidsl.ModelWarning, match="W208"):
        run = m.simulate(t, method=method)
    S = 200 * np.exp(-t / 10) * 0.8 ** np.array([0, 1, 1, 2, 2, 3])
    assert_allclose(run["S"], S, rtol=1e-6)
    assert run["V"][-1] == pytest.approx(S[1::2].sum() / 4)
    assert_allclose(run.incidence("loss")[1:], S[:-1] * (1 - np.exp(-0.1)), rtol=1e-6)
    assert run.stats["events"] == 4 and list(slope(m)) == [-10, 0]


def test_simultaneous_events_run_in_file_order_and_each_reads_first():
    m = model("""
        compartment a, b
        init a = 1, b = 2
        at 0.3: a = b, b = a
        when t >= 0.3: a = 10 * a
        at 0.1 every 0.1: a = a + 1
    """)
    run = m.simulate([0, 0.25, 0.3])
    assert list(run["a"]) == [1, 3, 21] and list(run["b"]) == [2, 2, 3]


@both_methods
@pytest.mark.parametrize("outputs", [None, ["rate", "twice", "k", "x", "spare"]])
def test_an_event_sets_parameters_for_that_run_only(outputs, method):
    m = model("""
        param k = 1, double = 2 * k
        compartment x
        let rate = double + 0 * x, twice = 2 * k, spare = k * t
        -> x @ rate + 0 * twice
        at 2: k = 5
    """)
    for _ in range(2):
        run = m.simulate(range(4), outputs=outputs, method=method)
        assert_allclose(run["x"], [0, 2, 4, 14])
        assert list(run["k"]) == [1, 1, 5, 5] and list(run["rate"]) == [2, 2, 10, 10] == list(
            run["twice"]
        )
        assert list(run["spare"]) == [0, 1, 10, 15]
    assert m.parameters["k"] == 1
    assert_allclose(m.simulate(range(4), params={"double": 3})["x"], [0, 3, 6, 9])


def test_levels_that_no_event_set_go_on_following():
    m = model("""
        index k = 1 to 2
        param q = 1, b[k] = q * k, c[k] = 10 * b[k]
        compartment x[k]
        -> x[k] @ c[k]  where b[k] > 1
        at 1: b[1] = 7
        at 2: q = 3
    """)
    run = m.simulate(range(4), method="stiff")
    assert run["c"].tolist() == [[10, 20], [70, 20], [70, 60], [70, 60]]
    assert_allclose(run["x"][-1], [140, 100])


@both_methods
def test_when_fires_each_time_its_condition_turns_true(method):
    m = model("""
        compartment x, count, last
        init x = 1
        -> x @ x
        when x > 4: x = 1, count = count + 1, last = t
    """)
    run = m.simulate([0, 10], method=method, rtol=1e-9)
    assert run["count"][-1] == 7 and run["last"][-1] == pytest.approx(7 * np.log(4), rel=1e-8)
    with pytest.warns(epidsl.ModelWarning, match="already true"):
        assert m.simulate([0, 1], initial={"x": 5})["count"][-1] == 0


@both_methods
def test_a_peak_that_only_just_passes_a_threshold(method):
    m = model("""
        param level = 0
        compartment a, b, seen
        init a = 1
        a -> b @ a
        b -> @ b
        let high = b > level
        when high: seen = t
    """)
    for gap, expected in ((1e-5, 1), (-1e-5, 0)):
        run = m.simulate([0, 50], params={"level": (1 - gap) / np.e}, method=method)
        assert run["seen"][-1] == pytest.approx(expected, abs=0.006)


def test_a_brief_window_in_time_triggers():
    m = model("compartment n\nwhen mod(t, 365) > 100 and mod(t, 365) < 100.01: n = n + 1")
    assert m.simulate([0, 1000])["n"][-1] == 3


def test_one_event_can_set_off_or_schedule_another():
    m = model("""
        param end = 1e9, open = 0
        compartment x, y
        -> x @ 1
        -> y @ open + (t > end + 1)
        when x > 2: end = t + 3
        when end < 100: open = 1
        at end: open = 0
    """)
    assert_allclose(m.simulate([0, 4, 10])["y"], [0, 2, 7])


def test_events_act_level_by_level():
    m = model("""
        index town = 1 to 3
        param start[town] = [3, 1, 99], shut[town] = 0
        compartment x[town], y[town]
        -> x[i] @ i * (1 - shut[i])
        when x[i] > 6: shut[i] = 1
        at start[i]: y[i] = t
        at 10: x = x[town] + 1
    """)
    run = m.simulate([0, 2.5, 10])
    assert run["shut"].tolist() == [[0, 0, 0], [0, 0, 1], [1, 1, 1]]
    assert_allclose(run["x"][-1], 7)
    assert list(run["y"][-1]) == [3, 1, 0]


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ("at 1 every 1e-6: x = 0", "more than 100,000 times"),
        ("when x > 1: k = -1\nwhen x < 1: k = 1", "again and again at t = 1"),
        ("at 1: x = 1 / (k - 1)", r"line 4\) sets `x` to inf at t = 1"),
        ("at 1: k = 9", "after the event.*outside its bounds"),
        ("at 1 every -k: x = 0", "negative period"),
    ],
)
def test_events_that_cannot_go_on(events, message):
    m = model(f"param k = 1 between -1 and 1\ncompartment x\nx' = k\n{events}")
    with pytest.raises(epidsl.SimulationError, match=message):
        m.simulate([0, 10])


def test_an_event_that_overdraws_warns():
    with pytest.warns(epidsl.ModelWarning, match="`S` goes negative near t = 2"):
        model("compartment S\ninit S = 1\nat 2: S = S - 5").simulate([0, 3])


def test_the_interventions_example_against_scipy():
    def seir(_, y, factor, doses):
        new, shots = factor * 0.4 * y[0] * y[2] / 1e6, min(doses, y[0])
        return [-new - shots, new - y[1] / 3, y[1] / 3 - 0.2 * y[2], shots]

    t, y, caution = 0.0, [1e6 - 200, 0, 200, 0], 1
    stretches = [(45, 1, 0), (59, 0.4, 0), (87, 0.4, 800), (104, 0.9, 800), (151, 0.9, 2000)]
    for end, contact, doses in [*stretches, (212, 0.9, 4500), (272, 0.9, 3000)]:
        while t < end:

            def alarm(_, y, *__, caution=caution):
                return y[2] - 8000 if caution == 1 else 2000 - y[2]

            alarm.terminal, alarm.direction = True, 1
            found = solve_ivp(
                seir,
                (t, end),
                y,
                args=(contact * caution, doses),
                events=alarm,
                rtol=1e-11,
                atol=1e-9,
            )
            t, y = found.t[-1], found.y[:, -1]
            caution = caution if found.status == 0 else 0.7 if caution == 1 else 1
    run = example("interventions").simulate()
    assert_allclose([run[name][-1] for name in "SEIV"], y, rtol=1e-5)
