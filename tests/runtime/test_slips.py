"""Slips that modellers make, each beside a sound model that is like it and draws no warning."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.stats import gamma
from support import errors, example, model

from epidsl import ModelWarning, SimulationError

SIR = """
time 0 to 160
param beta = 0.3, gamma = 0.1, N = 1000, I0 = 1
compartment S, I, R
infected I
init S = N - I0, I = I0
infection: S -> I @ beta * S * I / N
recovery:  I -> R @ gamma * I
"""
DATED = SIR.replace("0 to 160", "2021-01-04 to 2021-06-01")


def warns(pattern):
    return pytest.warns(ModelWarning, match=f"(?s){pattern}")


def test_a_start_below_zero():
    m = model(SIR)
    with warns("W202: `S` starts below zero, at -200"):
        m.simulate(params={"I0": 1200})
    with warns("W202: in sample 2.*`S` starts"):
        m.sweep({"I0": [1, 2, 1200, 3]})
    m.simulate(initial={"S": 1 - 0.9 - 0.1})
    assert model("compartment x\ninit x = -1\nx' = -x").simulate([0, 1])["x"][0] == -1


@pytest.mark.parametrize(
    "factor",
    [
        "(1 - a - b)",
        "(1 - (a + b) * (30 < t < 30.5))",
        "(1 + (a + b) * cos(2 * pi * t / 160))",
        "(1 - (a + b) * R / 500) * (t < 50) + 0 * a + (1 - a - b) * (t >= 50) * S / N",
        "cut",
        "set",
    ],
)
def test_a_flow_that_runs_backwards(factor):
    text = SIR.replace("@ beta", f"@ ({factor}) * beta") + "param a = 0.4, b = 0.4\n"
    text += {"cut": "param cut = 1 - a - b", "set": "param set = 1\nat 9: set = 1 - a - b"}.get(
        factor, ""
    )
    m = model(text)
    m.simulate([0, 80, 160])
    with warns("W211: the flow `infection.*runs backwards"):
        m.simulate([0, 80, 160], params={"a": 0.7})
    with warns("W211: in sample 1"):
        m.sweep({"a": [0.1, 0.7, 0.2]}, [0, 80, 160])


def test_a_rate_that_a_state_turns_negative():
    m = model("param K = 20\ncompartment A, B\ninit A = 5\n-> B @ 1\nA -> B @ A * (1 - B / K) / 99")
    m.simulate([0, 10])
    with warns("W211"):
        m.simulate([0, 10], params={"K": 5})


def test_growth_and_exchange_may_have_either_sign():
    m = model("param r = -1\ncompartment x\ninit x = 3\n-> x @ r * x * (1 - x / 5)\n-> x @ cos(t)")
    assert m.simulate([0, 1])["x"][-1] > 0


ARRIVALS = """
    time 0 to 20
    index town = 1 to 2
    compartment E[town], I[town]
    init E = {}
    E[i] -> I[i] @ E[i] / 5  stages 5
    at 4: {}
"""


def test_an_event_that_adds_to_stages():
    expected = gamma.cdf(5, 5) + 100 * gamma.cdf(1, 5)
    with warns(r"W212.*adds to `E\[1\]`.*new\(100\)"):
        model(ARRIVALS.format(1, "E[i] = E[i] + 100")).simulate()
    with warns("W212"):
        model(ARRIVALS.format(99, "E[i] = E[i] + 100")).simulate_stochastic(seed=1)
    m = model(ARRIVALS.format(1, "E[i] = E[i] + new(60) + new(40), E[2] = 0"))
    assert_allclose(m.simulate()["I"][5], [expected, gamma.cdf(4, 5)], 1e-5)
    runs = m.simulate_stochastic([0, 5], runs=300, seed=1)
    assert runs["I"][:, 1, 0].mean() == pytest.approx(expected, abs=0.15)
    empty = model(ARRIVALS.format(0, "E[i] = E[i] + 100")).simulate()
    assert empty["I"][5, 0] == pytest.approx(100 * gamma.cdf(1, 5), rel=1e-5)
    doubled = model(ARRIVALS.format(1, "E[i] = 2 * E[i]")).simulate()
    assert doubled["E"][5, 0] == pytest.approx(2 * gamma.sf(5, 5), rel=1e-5)


@pytest.mark.parametrize("flow", ["R -> R @ 2 * R", "X -> X @ X * B for X in R"])
def test_a_flow_back_into_its_source_starts_the_stages_again(flow):
    m = model(f"""
        time 0 to 5
        compartment R, S, B
        init R = 100, B = 2
        R -> S @ R / 5  stages 5
        boosting: {flow}
        R -> R + B @ 0 * R
    """)
    chain = np.eye(5, k=-1) - 3 * np.eye(5)
    chain[0] += 2
    lost = 100 * (1 - expm(5 * chain)[:, 0].sum())
    assert m.simulate()["S"][-1] == pytest.approx(lost, rel=1e-5)
    assert m.simulate_stochastic(runs=300, seed=1)["S"][:, -1].mean() == pytest.approx(
        lost, abs=0.4
    )


def test_catalysts_keep_their_stages():
    with warns("W110"):
        m = model(
            "compartment R, B\ninit R = 1\nR -> @ R / 5 stages 5\n-> B @ 1\nR + B -> R + B @ R * B"
        )
    assert m.simulate([0, 4])["R"][-1] == pytest.approx(gamma.sf(4, 5), rel=1e-5)


def test_shedding_does_not_start_the_stages_again():
    m = model("compartment I, V\ninit I = 1\nI -> @ I / 5 stages 5\nI -> I + V @ I")
    assert m.simulate([0, 4])["I"][-1] == pytest.approx(gamma.sf(4, 5), rel=1e-5)


@pytest.mark.parametrize(
    ("test", "is_slip"),
    [
        ("a >= 18", True),
        ("65 > a", True),
        ("a >= adult", True),
        ("a >= 5", True),
        ('a >= "18-64"', False),
        ("a >= 3", False),
        ("a < last(age)", False),
    ],
)
def test_a_position_that_is_compared_with_an_age(test, is_slip):
    text = f"""
        index age = ["0-4", "5-17", "18-64", "65+"]
        param adult = 18
        compartment V[age]
        -> V[a] @ adult  where {test}
    """
    if is_slip:
        with warns("W108.*position in `age`, from 1 to 4"):
            model(text)
    else:
        assert model(text).simulate([0, 1])["V"][-1, 2] == pytest.approx(18)


@pytest.mark.parametrize(
    "more",
    [
        "recovery: I -> R @ gamma * I",
        "I -> R @ I * gamma",
        "X -> R @ gamma * X for X in S, I",
        "at 5: S = S / 2\nat 5: S = S/2",
        "index k = 1 to 2\ncompartment Y[k]\nY[i] -> @ Y[i]\nY[j] -> @ Y[j]",
    ],
)
def test_a_statement_that_is_pasted_twice(more):
    with warns("W107"):
        model(SIR + more)


def test_two_labels_make_two_flows():
    assert model(SIR + "treatment: I -> R @ gamma * I").r0() == pytest.approx(1.5)


def test_a_given_value_that_nothing_reads():
    m = model(SIR.replace("beta = 0.3", "R0 = 2, half = R0 / 2, beta = 2 * half * gamma"))
    for call in (m.r0, m.parameter_vector, lambda params: m.simulate(params=params)):
        with warns("W213.*`R0` has no effect.*leave out `half`"):
            call({**m.parameters, "R0": 5})
    with warns("W213.*only through `beta`"):
        m.sweep({"R0": [3, 4]}, params={"beta": 0.3})
    assert m.r0({**m.parameters, "beta": 0.4}) == pytest.approx(4)
    assert m.r0({"R0": 5, "beta": 0.5}) == m.r0({"R0": 5}) == pytest.approx(5)


def test_a_condition_that_is_true_at_the_start():
    m = model(DATED + "param lockdown = 2021-02-15\nwhen t >= lockdown: beta = 0.1")
    for run in (m.simulate, m.simulate_stochastic):
        with warns("W210.*does not fire at the start.*and t > 0"):
            run(params={"lockdown": "2021-01-04"})
    with warns("W210"):
        model(SIR + "when S > 500: beta = 0.1").simulate()
    assert model(SIR + "when S > 500 and t > 0: beta = 0.1").simulate()["beta"][1] == 0.1
    on_and_off = model(SIR + "when I > 50: beta = beta / 2\nwhen I < 10: beta = 2 * beta")
    assert on_and_off.simulate(range(400))["beta"].min() == 0.15
    model(SIR + "when I < 10: beta = 0.3").simulate()


@pytest.mark.parametrize(
    "line",
    [
        "at 15/02/2021: beta = 0.1",
        "at 2021/2/15: beta = 0.1",
        "at 2/15/21 + 7: beta = 0.1",
        "at 15-2-2021: beta = 0.1",
        "param day = 15/02/2021\nat day: beta = 0.1",
        "let late = t > 15/2/2021",
    ],
)
def test_a_date_is_not_worked_out_as_a_sum(line):
    with warns("W109.*write 2021-02-15;"):
        model(DATED + line)


def test_a_month_is_not_worked_out_as_a_sum():
    with warns("W109.*write 2021-12-01;"):
        model(DATED + "at 2021-12: beta = 0.1")


def test_rt_with_a_state_that_is_left_out_of_the_infected():
    m = model(SIR.replace("S -> I", "S -> E") + "compartment E\nE -> I @ E / 2 stages 2")
    with warns("W307.*add `E` to `infected`"):
        m.simulate([0, 9]).rt()
    assert not model(SIR).simulate([0, 9], params={"beta": 0}).rt().any()


def test_a_continued_run_does_not_read_init():
    m = model(SIR)
    with warns("W213.*`I0`.*only `init`"):
        m.simulate(initial=m.simulate([0, 9]), params={"I0": 5, "N": 900})


def test_a_division_that_is_like_a_date():
    line = "param mu = 1/2/2000\nI -> @ mu * I"
    assert model(SIR + line).parameters["mu"] == 1 / 4000
    assert model(DATED + line.replace("/", " / ")).parameters["mu"] == 1 / 4000
    with warns("W109.*2000-02-01 or 2000-01-02"):
        model(DATED + line)


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("log2", "log(x) / log(2)"),
        ("expm1", "exp(x) - 1"),
        ("arcsinh", "log(x + sqrt"),
        ("sign", "(x > 0) - (x < 0)"),
        ("arcsin", "mean `asin`"),
        ("Exp", "mean `exp`"),
        ("ln", "mean `log`"),
        ("sqtr", "mean `sqrt`"),
        *(
            (name, "the functions are")
            for name in ("atan2", "cumsum", "sind", "mean", "logb", "mode")
        ),
    ],
)
def test_a_hint_leads_to_no_other_function(name, hint):
    assert hint in errors(f"compartment X\n-> X @ {name}(2)")[0].hint


def test_a_stuck_run_names_the_flow_with_the_condition():
    m = model("""
        time 0 to 100
        compartment S, V
        init S = 1000
        births:      -> S   @ 5
        waning:      V ->   @ if V > 1e9 then V else 0
        vaccination: S -> V @ if S > 0 then 100 else 0
    """)
    with pytest.raises(
        SimulationError, match=r"a condition in `vaccination[^`]*` \(line 6\) keeps"
    ):
        m.simulate()


def test_plots_that_share_axes():
    m, (_, ax) = model(DATED), plt.subplots()
    ax.plot(np.array(["2021-02-01"], "M8[D]"), [5], "o", label="mine")
    for beta in (0.3, 0.4):
        m.simulate(params={"beta": beta}).plot("I", ax=ax)
    m.sweep({"beta": [0.3, 0.4]}).plot("I", "R", ax=ax)
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["mine", "I", "I (2)", "I (3)", "R"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("date", "I, R")
    ax.set_ylabel("people")
    ax.lines[1].set_label("baseline")
    assert m.simulate().plot("S", ax=ax).get_ylabel() == "people"
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["mine", "baseline", "I (2)", "I (3)", "R", "S"]
    wave = example("sir_diffusion").simulate([0, 1])
    for axes in (m.simulate().plot("infection"), wave.plot("I"), wave.plot(kind="spacetime")):
        assert axes.get_xlabel() and axes.get_ylabel()
    plt.close("all")
