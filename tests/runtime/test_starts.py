"""Where a run starts: at `start`, at an equilibrium, or at the end of another run."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import gamma
from support import model

from epidsl import ModelWarning
from epidsl.cli import main

DECAY = """
time 2021-01-01 to 2021-01-11
param r = 0.1, twice = 2 * r
compartment X
init X = 1000
loss: X -> @ twice / 2 * X
let half = X / 2
"""
EVENTS = """
    time 0 to 20
    index town = ["A", "B"]
    param r = 1, cut = 3, rate[town] = r
    compartment E[town], I[town], doses
    init E = 1
    E[i] -> I[i] @ rate[i] * E[i] / 5  stages 5
    at cut: rate["A"] = 0.5
    at 0 every 2: doses = doses + 1
    when I["B"] > 0.5: doses = doses + 100
"""


def exact(t):
    """Of EVENTS. The Erlang clock of A runs at half speed from t = 3."""
    clock = np.column_stack([np.minimum(t, 3 + (t - 3) / 2), t])
    return gamma.cdf(clock, 5), t // 2 + 1 + 100 * (t > gamma.median(5))


def test_later_times():
    m, later = model(DECAY), ["2021-01-06", "2021-01-11"]
    run = m.simulate(later, start="2021-01-01")
    assert run.t.tolist() == [5, 10]
    assert_allclose(run["X"], 1000 * np.exp([-0.5, -1]), 1e-5)
    assert_allclose(run.incidence("loss"), -np.diff(run["X"], prepend=1000), 1e-5)
    assert_allclose(m.simulate(start=-10)["half"][0], 500 / np.e, 1e-5)
    assert m.simulate(start=7.5).t.tolist() == [7.5, 8, 9, 10]
    with pytest.raises(ValueError, match="before the start"):
        m.simulate(later, start=6)


def test_later_times_of_many_runs():
    m, means = model(DECAY), 1000 * np.exp([-0.5, -1])
    swept = m.sweep({"r": [0.1, 0.2]}, [5, 10], start=0)
    assert_allclose(2 * swept["half"], [means, means**2 / 1000], 1e-5)
    assert_allclose(swept.incidence("loss")[0], -np.diff(means, prepend=1000), 1e-5)
    runs = m.simulate_stochastic([5, 10], start=0, runs=400, seed=1)
    assert_allclose(runs["X"].mean(axis=0), means, atol=3)
    assert (runs.incidence("loss") == -np.diff(runs["X"], prepend=1000)).all()


def test_events_before_the_first_output_count():
    m, t = model(EVENTS), np.array([7.0, 9.0])
    for run in (m.simulate(t, start=0), m.sweep({"r": [1]}, t, start=0)):
        assert_allclose(np.squeeze(run["I"]), exact(t)[0], 1e-5)
        assert np.squeeze(run["rate"]).tolist() == [[0.5, 1]] * 2


def test_a_start_that_moves_draws_a_warning():
    m = model(DECAY)
    for call in (m.simulate, m.simulate, m.simulate_stochastic, lambda t: m.sweep({"r": [1]}, t)):
        with pytest.warns(ModelWarning, match="W209.*2021-01-06.*2021-01-01"):
            assert call(range(5, 8))["X"].flat[0] == 1000
    assert m.simulate(range(5, 8), start=5)["X"][0] == 1000
    assert m.simulate(range(5, 8), initial={"X": 1})["X"][0] == 1


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "America/Lima"])
def test_dates_keep_their_day_in_any_zone(zone):
    m, days = model(DECAY), pd.date_range("2021-01-01", periods=3, tz=zone)
    for times in (
        days,
        days.to_series(),
        list(days.to_pydatetime()),
        [d.isoformat() for d in days],
    ):
        assert m.simulate(times, start=days[0]).t.tolist() == [0, 1, 2]


@settings(max_examples=12)
@given(st.lists(st.sampled_from([0, 1.5, 2, 3, 4, 4.5, 6, 9]), min_size=1, max_size=3, unique=True))
def test_a_run_in_pieces_is_the_whole_run(cuts):
    m, run = model(EVENTS), None
    for end in [*sorted(cuts), 11]:
        run = m.simulate([end], **({"initial": run} if run else {"start": 0}))
    infected, doses = exact(np.array([11.0]))
    assert_allclose(run["I"], infected, 1e-5)
    assert run["doses"] == doses


def test_a_continued_run_keeps_its_parameters_but_for_new_ones():
    m = model(DECAY)
    first = m.simulate(range(5), params={"r": 0.2}, outputs=["half"])
    assert m.simulate(initial=first).t.tolist() == list(range(4, 11))
    for run in (first, pickle.loads(pickle.dumps(first)), m.simulate(range(5), params={"r": 0.2})):
        assert m.simulate(initial=run)["X"][-1] == pytest.approx(1000 * np.exp(-2), rel=1e-5)
    faster = m.simulate(initial=first, params={"r": 0.3})
    assert faster["X"][-1] == pytest.approx(1000 * np.exp(-0.8 - 1.8), rel=1e-5)
    assert m.simulate(initial=faster).t[[0, -1]].tolist() == [10, 20]
    assert m.simulate([0, 1], initial=first, start=0)["X"][0] == pytest.approx(
        1000 * np.exp(-0.8), rel=1e-5
    )


def test_new_parameters_meet_what_events_have_set():
    m = model(EVENTS)
    first = m.simulate([0, 4])
    assert m.simulate([5], initial=first, params={"r": 2})["rate"].tolist() == [[0.5, 2]]
    assert m.simulate([5], initial=first, params={"rate": 1})["rate"].tolist() == [[1, 1]]
    with pytest.warns(ModelWarning, match="W214"):
        m.simulate(initial=m.simulate([0, 4], params={"rate": 1}), params={"rate": 1})
    with pytest.warns(ModelWarning, match="W208"):
        m.simulate(initial=m.simulate([0, 2]), params={"cut": 1})


def test_a_condition_that_new_parameters_make_true_fires():
    m = model("param level = 9\ncompartment X, n\n-> X @ 1\nwhen X > level: n = n + 1")
    assert m.simulate([5, 6], initial=m.simulate([0, 5]), params={"level": 2})["n"].tolist() == [
        1,
        1,
    ]


def test_what_cannot_be_continued():
    m = model(DECAY)
    for initial, times, message in [
        (m.simulate([0, 5]), [4, 6], "before the end of the run"),
        (model(EVENTS).simulate([0, 1]), None, "another model"),
        (m.sweep({"r": [1]}), None, "one run"),
    ]:
        with pytest.raises(ValueError, match=message):
            m.simulate(times, initial=initial)


def test_an_equilibrium_keeps_its_stages():
    """At the endemic state S = N / R0, and I = (N - S) / 11."""
    m = model("""
        time 0 to 100
        compartment S, I, R
        infected I
        init S = 999, I = 1
        S -> I @ 0.3 * S * I / 1000
        I -> R @ 0.1 * I  stages 4
        R -> S @ 0.01 * R
    """)
    state = m.equilibria()[-1].state
    for initial in (
        state,
        state.copy(),
        state | {"S": 1000 / 3},
        pickle.loads(pickle.dumps(state)),
    ):
        assert_allclose(m.simulate(initial=initial)["I"], 2000 / 33, 1e-5)


def test_the_command(tmp_path):
    (path := tmp_path / "m.epi").write_text(DECAY)

    def last(options):
        result = CliRunner().invoke(
            main, ["run", str(path), *options.split()], catch_exceptions=False
        )
        return pd.read_csv(io.StringIO(result.stdout))["X"].iloc[-1]

    assert last("--start 2020-12-22") == pytest.approx(1000 * np.exp(-2), rel=1e-5)
    continued = last("--set r=0.2 --continue-at 2021-01-05 --then r=0.3")
    assert continued == pytest.approx(1000 * np.exp(-0.8 - 1.8), rel=1e-5)
