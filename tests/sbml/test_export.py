"""Exported models are valid, and libroadrunner runs them to our results."""

import textwrap

import numpy as np
import pytest
from support import MODELS, unwarned

import epidsl

libsbml = pytest.importorskip("libsbml")
roadrunner = pytest.importorskip("roadrunner")
pytestmark = pytest.mark.filterwarnings("ignore::epidsl.ModelWarning")

WITHOUT_SPACE = [p for p in sorted(MODELS.glob("*.epi")) if b"\nspace " not in p.read_bytes()]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="model.epi"):
        (tmp_path / name).write_text(textwrap.dedent(text), encoding="utf-8")
        return tmp_path / name

    return save


def peer_run(path, times):
    """A column for each species, which are in the order of `y`."""
    text = epidsl.to_sbml(path)
    document = libsbml.readSBMLFromString(text)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.checkConsistency()
    assert not document.getNumErrors(libsbml.LIBSBML_SEV_ERROR), document.getErrorLog().toString()
    peer = roadrunner.RoadRunner(text)
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-10, 1e-14
    peer.selections = [s.getId() for s in document.getModel().getListOfSpecies()]
    return np.array(peer.simulate(times=[float(t - times[0]) for t in times]))


def assert_agrees(path):
    m = epidsl.load(path)
    run = m.simulate(rtol=1e-9)
    ours = np.hstack([run[name].reshape(len(run.t), -1) for name in m.compartments])
    firsts = [k for k, s in enumerate(m.state_labels) if "stage" not in s or "stage 1]" in s]
    found = np.add.reduceat(peer_run(path, run.t), firsts, axis=1)
    np.testing.assert_allclose(found, ours, 1e-5, 1e-8 * abs(ours).max())


@pytest.mark.parametrize("path", WITHOUT_SPACE, ids=lambda path: path.stem)
def test_bundled_model(path):
    assert_agrees(path)


@pytest.mark.parametrize("kind", ["", "linear"])
def test_piecewise_rates_and_arrivals_in_the_first_stage(saved, kind):
    assert_agrees(
        saved(f"""
        time 0 to 20
        index period = [0, 4.5, 12.5]
        param b[period] = [0.5, 0.1, 0.3]
        input beta = b {kind}
        compartment E, I
        init E = 10
        E -> I @ E / 8 stages 3
        E -> E @ beta * E
        at 6.5: E = E / 2 + new(20)
        """)
    )


def test_stages_events_and_followers(saved):
    assert_agrees(
        saved("""
        time 10 to 30 step 0.5
        index town = ["San José", "a b", "a_b"]
        param β = 0.3, b = 2 * β, c = b / 3, time = 14.2, dose[i in town] = 11.1 + i
        compartment E[town], I[town], X
        init E[i] = 10 * i
        E[i] -> I[i] @ b * E[i] / 4 stages 3
        migrate E from j to i in town at c / (i + j) where i < j
        X' = c - mod(X, 50) * β
        at 5: X = 100
        at 10: X = X + 1
        at 3.1 every 4: X = X + 2
        at 12.2: β = 0.1
        at 12.2: X = X + β
        at 16.2: b = 0.5
        at 18.2: β = 0.4
        at time: X = 2 * X, time = time + 3
        at dose[i]: E[i] = E[i] + 5
        when I[i] > 8: I[i] = 1
        """)
    )


def test_an_empty_group_is_harmless(saved):
    path = saved("""
        compartment S, I, X
        let N = S + I, share = 1 / N
        S -> I @ S * I / N + S * share + I * log(I)
        -> X @ 1 + I / N
        """)
    np.testing.assert_allclose(peer_run(path, [0, 2])[-1], [0, 0, 2])


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("if 500 < t < 500.01 then 100 else 0", 1),
        ("if a <= t < a + 0.01 then 100 else 0", 1),
        ("if 40 < mod(t, 100) < 40.01 then 100 else 0", 10),
        ("exp(-(t - 700)^2) / sqrt(pi)", 1),
        ("if t > 999 then 1 else 0", 1),
        ("if t <= 0 then 5 else t >= 999", 1),
        ("step", 1),
        ("line", 50 * 0.01 + 50 * 0.02),
    ],
)
def test_a_pulse_is_not_stepped_over(saved, rate, total):
    saved("t,v\n0,0\n299.98,0\n300,100\n300.01,0\n1000,0\n", "pulse.csv")
    path = saved(f"""
        time 0 to 1000
        input step = read("pulse.csv"), line = read("pulse.csv") linear
        param a = 1000/3
        compartment X
        -> X @ {rate}
        """)
    assert peer_run(path, [0, 1000])[-1, 0] == pytest.approx(total, rel=1e-5)


def test_a_round_trip_keeps_r0_times_and_text(saved):
    path = saved("""
        model m “<b> & co”
        time 0 to 10 step 1/3
        param beta = 1/3 "a <rate> & ]]>", p = 4
        compartment S, I, V
        infected I, V
        init S = 99, I = 1
        S -> I @ beta * S * V / (S + I)
        -> V @ p * I as transfer
        I -> @ I / 2 stages 2
        V -> @ V
        """)
    text = epidsl.from_sbml(saved(epidsl.to_sbml(path), "model.xml"))
    assert '"<b> & co"' in text and '"a <rate> & ]]>"' in text
    m = unwarned(text)
    assert m.r0() == pytest.approx(8 / 3)
    assert len(m.simulate().t) == 31


@pytest.mark.parametrize(
    ("gain", "r0"),
    [
        ("b * W * S + c * I * S", 100 * (0.02 * 3 / 4 + 0.01) / 0.5),
        ("(b * W * S + c * I * S + I / 4)", 100 * (0.02 * 3 / 4 + 0.01) / 0.25),
        ("new(b * W * S) + c * I * S / 4", 100 * 0.02 * 3 / 4 / 0.25),
    ],
)
def test_a_round_trip_keeps_the_r0_of_equations(saved, gain, r0):
    path = saved(f"""
        param b = 0.02, c = 0.01
        compartment S, I, W
        infected I, W
        init S = 90, I = 10
        S' = -b * W * S - c * I * S
        I' = {gain} - I / 2
        W' = 3 * I - 4 * W
        """)
    text = epidsl.from_sbml(saved(epidsl.to_sbml(path), "model.xml"))
    assert unwarned(text.replace("# infected", "infected")).r0() == pytest.approx(r0)


def test_a_round_trip_keeps_an_event_that_is_moved_to_the_start(saved):
    path = saved("param day = 4\ncompartment X\nat day: X = 7")
    m = unwarned(epidsl.from_sbml(saved(epidsl.to_sbml(path), "model.xml")))
    assert [m.simulate([0, 9], params={"day": d})["X"][-1] for d in (-1, 0, 4)] == [0, 7, 7]


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("space x = 0 to 1 cells 5", "`space`"),
        ("param a = 1\nat a every 2: X = 1\nat 3: a = 2", "repeated event"),
        ("-> X @ floor(t)", "`time` line"),
        ("at 1: X = 2\nat 1: X = 0\nwhen X > 1: X = 5", "simultaneous events"),
        ("index i = 1 to 2000\nparam a[i, i] = 1", "the limit is"),
    ],
)
def test_refusals(saved, lines, reason):
    with pytest.raises(ValueError, match=reason):
        epidsl.to_sbml(saved(f"compartment X\n{lines}"))
