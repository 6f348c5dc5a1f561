"""Compartments that no rate reads, such as cumulative deaths."""

import json
import pickle

import numpy as np
import pytest
import sympy
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import example, model, states_of

import epidsl
from epidsl.cli import main

# By hand, S = 25 and I = 15 at the endemic equilibrium.
SI = """
    param beta = 0.02, d = 0.4
    compartment S, I, D, born
    infected I
    init S = 99, I = 1, D = 7
    -> S @ 10
    -> born @ 10
    S -> I @ beta*S*I
    I -> D @ d*I
    X -> @ 0.1*X  for X in S, I
"""


@pytest.mark.parametrize("incidence", ["beta*S*I", "beta*S*abs(I)"])
def test_a_tally_is_infinite_where_it_keeps_growing(incidence):
    m = model(SI.replace("beta*S*I", incidence))
    free, endemic = found = m.equilibria()
    assert_allclose(states_of(found), [[100, 0, 7, np.inf], [25, 15, np.inf, np.inf]])
    assert (free.stable, endemic.stable, free.disease_free) == (False, True, True)
    assert_allclose(free.eigenvalues, [-0.1, 0, 0, 1.5], atol=1e-12)
    assert m.disease_free() == m.next_generation().state == pytest.approx(free.state)
    assert m.r0() == pytest.approx(4)
    assert pickle.loads(pickle.dumps(found))[1].state["D"] == np.inf


def test_in_symbols():
    m = model(SI)
    assert m.symbolic.disease_free == {"S": 100, "I": 0, "D": 7, "born": sympy.oo}
    assert str(m.symbolic.r0) == "1000*beta/(10*d + 1)"


def test_an_equilibrium_can_start_a_run_and_be_invaded():
    m = model(SI)
    state = m.equilibria()[1].state
    run = m.simulate([0, 2], initial=state)
    assert_allclose([run["I"], run["D"], run["born"]], [[15, 15], [7, 19], [0, 20]], rtol=1e-6)
    assert m.r0(at=state) == pytest.approx(1)
    with pytest.raises(ValueError, match="finite"):
        m.simulate([0, 2], initial={"S": np.inf})


def test_branches_and_a_goh_function():
    m = model(SI)
    diagram = m.bifurcation("beta", 0, 0.1)
    (point,), (free, endemic) = diagram.points, diagram.branches
    assert (point.value, point.backward) == (pytest.approx(0.005), False)
    assert (free["D"][free.values > 1e-6] == 7).all() and np.isinf(
        endemic["D"][endemic["I"] > 0]
    ).all()
    assert endemic.stable.all() and diagram.plot().lines
    weights = m.lyapunov().weights
    assert_allclose(list(weights.values()), [1, 1, 0, 0], atol=2e-3)


def test_json_has_null(tmp_path):
    (tmp_path / "si.epi").write_text(SI)
    result = CliRunner().invoke(main, ["analyze", str(tmp_path / "si.epi"), "--json"])
    found = json.loads(result.stdout, parse_constant=pytest.fail)
    assert [each["state"]["D"] for each in found["equilibria"]] == [7, None]


def test_conserved_totals_still_count():
    m = model("""
        compartment S, I, R, V, cases
        infected I
        init S = 90, I = 10
        S -> I + cases @ S*I
        I -> R @ I
        S -> V @ S
    """)
    assert m.disease_free() == pytest.approx({"S": 0, "I": 0, "R": 0, "V": 100, "cases": 0})
    (only,) = m.equilibria()
    assert only.state["R"] + only.state["V"] == pytest.approx(100) and only.stable


def test_a_total_rules_out_what_would_need_more_hosts_than_there_are():
    m = model("""
        param g = 1
        compartment S, I, J, R
        infected I, J
        init S = 8, I = 1, J = 1
        S -> I @ S*I
        I -> R @ I
        S -> J @ S*J
        J -> S @ g*J
    """)
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        assert_allclose(states_of(m.equilibria({"g": 4})), [[10, 0, 0, 0], [4, 0, 1, 5]])
        assert_allclose(states_of(m.equilibria({"g": 12})), [[10, 0, 0, 0]])


def test_a_closed_epidemic_in_towns_has_one_continuum():
    m = example("commuting")
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        (member,) = m.equilibria()
    assert_allclose(member.state["S"], [120000, 45000, 30000, 18000, 6005])
    assert not member.state["R"].any()


def test_one_level_can_be_a_tally_and_a_tally_can_feed_another():
    m = model("""
        index k = 1 to 2
        compartment S, X[k], years
        infected X[1]
        S' = 1 - S
        S -> X[1] @ 4*S*X[1]
        X[1] -> X[2] @ X[1]
        years' = X[2]
    """)
    endemic = m.equilibria()[1]
    assert_allclose(states_of([endemic]), [[0.25, 0.75, np.inf, np.inf]])
    assert_allclose(m.simulate([0, 1], initial=endemic.state)["X"][-1], [0.75, 0.75], rtol=1e-6)


def test_what_a_condition_reads_is_no_tally():
    m = model(SI.replace("beta*S*I", "(if born > 5 then beta else 0)*S*I"))
    with pytest.raises(epidsl.AnalysisError, match="`born` grows without bound"):
        m.r0()


def test_a_tally_in_space():
    text = "space x = 0 to 100 cells 64\ndiffuse I with 1\n" + SI.replace("\n    ", "\n")
    m = model(text)
    assert m.wave_speed().speed == pytest.approx(2 * 1.5**0.5)
    assert_allclose(m.simulate([0, 1], initial=m.equilibria()[1].state)["D"][-1], 13, rtol=1e-5)
