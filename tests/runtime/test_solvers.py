import signal
import subprocess
import sys
import textwrap

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.integrate import solve_ivp
from support import both_methods, example, model, unwarned

import epidsl

ROBERTSON = """
    compartment A, B, C
    init A = 1
    A -> B @ 0.04 * A
    B + C -> A + C @ 1e4 * B * C
    2 B -> B + C @ 3e7 * B^2
"""


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_robertson(method):
    def slope(_, y):
        first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [second - first, first - second - third, third]

    t = np.append(0, 4 * 10.0 ** np.arange(-1, 11))
    exact = solve_ivp(slope, (0, t[-1]), [1, 0, 0], "Radau", t, rtol=1e-10, atol=1e-22).y
    run = model(ROBERTSON).simulate(t, method=method)
    assert_allclose([run[name] for name in "ABC"], exact, rtol=1e-5)
    assert run.stats["method"] == "stiff" and run.stats["steps"] < 3000


def test_a_model_that_is_not_stiff_stays_explicit():
    assert example("sir").simulate().stats["jacobian_evaluations"] == 0


@pytest.mark.parametrize(("method", "order", "steps"), [("explicit", 8, 100), ("stiff", 5, 200)])
def test_observed_order(method, order, steps):
    m = model("compartment x, v\ninit x = 3, v = 2\nx' = v - 2\nv' = 2 - x")

    def error(count):
        run = m.simulate([0, 50], method=method, rtol=0.9, atol=1e3, max_step=50 / count)
        assert run.stats["steps"] in (count, count + 1)
        return np.hypot(run["x"][-1] - 2 - np.cos(50), run["v"][-1] - 2 + np.sin(50))

    assert np.log2(error(steps) / error(2 * steps)) == pytest.approx(order, abs=0.2)


@both_methods
@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_output_between_steps_is_as_good_as_asked(method, rtol):
    m, t = model("compartment x\ninit x = 0.01\nx' = x * (1 - x)"), np.linspace(0, 200, 2001)
    assert_allclose(
        m.simulate(t, method=method, rtol=rtol)["x"], 1 / (1 + 99 * np.exp(-t)), rtol=5 * rtol
    )


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_fast_state_is_interpolated_well(method):
    m = model("compartment x\ninit x = 2\nx' = cos(t) - 1e8 * (x - 2 - sin(t))")
    t = np.linspace(0, 30, 1001)
    assert_allclose(m.simulate(t, method=method, max_step=np.inf)["x"], 2 + np.sin(t), rtol=1e-5)


@pytest.mark.parametrize("method", ["auto", "stiff"])
def test_a_large_sparse_stiff_system_with_a_global_sum(method):
    n = 600
    m = model(f"""
        index k = 1 to {n}
        compartment X[k]
        init X[k] = k
        let total = sum(X[j] for j in k)
        X[k] -> X[k + 1] @ 1e5 * X[k]  where k < last(k)
        X[k] -> X[k - 1] @ 1e5 * X[k]  where k > 1
        -> X[k] @ total / {n}
    """)
    hops = np.diag(np.ones(n - 1), 1) + np.diag(np.ones(n - 1), -1)
    matrix = 1e5 * (hops - np.diag(hops.sum(axis=0))) + 1 / n
    run = m.simulate([0, 1], method=method)
    assert_allclose(run["X"][-1], linalg.expm(matrix) @ np.arange(1, n + 1), rtol=1e-6)
    assert run.stats["steps"] < 1000


@both_methods
@pytest.mark.parametrize(
    ("rate", "area"),
    [
        ("if 200 <= t < 201 then 1 else 0", 1),
        ("if t > start and t - start < 0.001 then 1 else 0", 0.001),
        ("if mod(t, 365) < 1 then 1 else 0", 3),
        ("if (t - 500)^2 < 1e-4 then 1 else 0", 0.02),
        ("max(0, 1 - abs(t - 700))", 1),
        ("if floor(t / 2) == 111 then 1 else 0", 2),
        (
            "if not (sin(2 * pi * t / 500) <= 0.99999) then 1 else 0",
            1000 * np.arccos(0.99999) / np.pi,
        ),
        ("if clock < 0.5 then 1 else 0", 1.5),
        ("sum(if 100 * k < t < 100 * k + k then 1 else 0 for k in dose)", 6),
        ("if sum(mod(t + 1, 400 * k) for k in dose) < 3 then 1 else 0", 0),
        ("exp(-(t - 600)^2)", np.pi**0.5),
    ],
)
def test_a_pulse_in_a_quiet_year_is_not_stepped_over(rate, area, method):
    m = unwarned(f"""
        index dose = 1 to 3
        param start = 432.1
        compartment x
        let clock = if t < 100 then 9 else mod(t, 300)
        given: -> x @ {rate}
    """)
    run = m.simulate([0, 1000], method=method)
    assert run["x"][-1] == pytest.approx(area, rel=2e-6)
    assert run.incidence("given")[-1] == pytest.approx(area, rel=2e-6)


@both_methods
def test_switches_at_the_first_last_and_output_times(method):
    m = model("compartment x\nlet on = 0 < t <= 2 or t >= 3\n-> x @ on")
    run = m.simulate(range(4), method=method)
    assert_allclose(run["x"], [0, 1, 2, 2], atol=1e-12)
    assert list(run["on"]) == [0, 1, 1, 1]


@both_methods
def test_a_blow_up_names_the_flow_and_the_time(method):
    m = model("compartment x\ninit x = 0.5\nx -> @ 1e-9 * x\nboom: -> x @ x^2")
    with pytest.raises(epidsl.SimulationError, match=r"t = 2\b.*boom.*line 4"):
        m.simulate([0, 5], method=method)


@both_methods
@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("sqrt(3 - t * k)", r"bad.*line 3, at \[2\]\) is nan at t = 1.5"),
        ("1 / (k - 1)", r"bad.*at \[1\]\) is inf at t = 0"),
        ("if t < 2 then 1 else log(k - 1)", r"bad.*is -inf at t = 2"),
        ("1000 * x[k] + 1", r"t = 0\.7.*bad"),
    ],
)
def test_a_rate_without_a_value_is_named(rate, message, method):
    m = model(f"index k = 1 to 2\ncompartment x[k]\nbad: -> x[k] @ {rate}")
    with pytest.raises(epidsl.SimulationError, match=message):
        m.simulate([0, 5], method=method)


def test_switches_follow_whatever_they_depend_on_from_run_to_run():
    m = model("""
        index shot = 1 to 2
        param start = 100, gap[shot] = 50, dose = 1
        param later[k] = start + k * gap[k]
        let phase = mod(t - start, 300)
        compartment X
        X' = (if phase < 0.001 then dose else 0)
        -> X @ sum((if t > later[k] and t < later[k] + 0.001 then dose else 0) for k in shot)
    """)
    for params in ({}, {"dose": 2}, {"start": 7.7}, {"start": 7.7, "gap": [3, 80]}):
        total = m.simulate([0, 299], params=params)["X"][1]
        assert total == pytest.approx(0.003 * params.get("dose", 1), rel=1e-8)


def test_endless_switching_is_an_error_and_not_a_hang():
    m = model("compartment S\ninit S = 1\n-> S @ 1\ndoses: S -> @ if S > 0 then 2 else 0")
    with pytest.raises(epidsl.SimulationError, match=r"t = 1\b.*doses"):
        m.simulate([0, 100])


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@both_methods
def test_ctrl_c_stops_a_long_run(method):
    script = f"""
        import epidsl, signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        m = epidsl.loads("compartment x, v\\ninit x = 3, v = 2\\nx' = v - 2\\nv' = 2 - x")
        m.simulate([0, 1], method="{method}")
        try:
            print("ready", flush=True)
            m.simulate([0, 1e12], method="{method}")
        except KeyboardInterrupt:
            print("stopped")
    """
    command = [sys.executable, "-c", textwrap.dedent(script)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[0] == "stopped\n"
        finally:
            process.kill()


def test_the_jacobian_sees_a_let_that_depends_on_time_alone():
    m = model("compartment x\ninit x = 1\nlet k = 1e6 * (1 + t)\nx' = k * (2 - x)")
    assert m.jacobian(1, np.ones(1), m.parameter_vector()) == [[-2e6]]
    assert m.simulate([0, 1], method="stiff", max_step=1).stats["steps"] < 200


@pytest.mark.parametrize("hops", [0.01, 1e4])
def test_a_stiff_network_whether_or_not_its_links_are_what_is_stiff(hops):
    m = model(f"""
        index patch = 1 to 300
        compartment A[patch], B[patch]
        init A[i] = 1 + mod(i, 7), B = 1
        A[i] -> B[i] @ 1e5 * A[i]
        B[i] -> A[i] @ 1e5 * B[i] / 2
        B[i] -> B[i + 1] @ {hops} * B[i]  where i < last(patch)
        B[i] -> B[i - 1] @ {hops} * B[i]  where i > first(patch)
    """)
    walk = np.eye(300, k=1) + np.eye(300, k=-1)
    walk -= np.diag(walk.sum(axis=0))
    matrix = np.kron([[-1e5, 5e4], [1e5, -5e4]], np.eye(300)) + np.kron([[0, 0], [0, hops]], walk)
    run = m.simulate([0, 30])
    end = np.append(run["A"][1], run["B"][1])
    assert_allclose(end, linalg.expm(30 * matrix) @ m.initial_state(), rtol=1e-6)
    round_off = 1e-16 * 1e5 * 30  # of all that flows between A and B
    assert end.sum() == pytest.approx(m.initial_state().sum(), rel=round_off)
    assert run.stats["steps"] < 1000  # the explicit method would take a million
