"""No analysis depends on how a model is written, or on its units.

`EPIDSL_PROPERTY_ROUNDS=100` tries a hundred times as many models.
"""

import os
import re
import warnings

import numpy as np
import pytest
from hypothesis import given, note, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import states_of
from writings import Writing, epidemic, in_two_patches, writing, written

import epidsl

ROUNDS = int(os.environ.get("EPIDSL_PROPERTY_ROUNDS", "1"))
seeds = st.integers(0, 2**32)


def loaded(text):
    note(text)
    return epidsl.loads(text)


def with_warnings(call):
    """Its result, and the codes that it warns with."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", epidsl.ModelWarning)
        return call(), {re.search(r"W\d+", str(each.message))[0] for each in caught}


def in_plain_units(state, plan, how):
    units = dict(how.units)
    return np.array([state[how.name(name)] / units.get(name, 1) for name in plan.init])


def assert_same_equilibria(first, second):
    """Each is a list of (state, stable), in any order."""
    assert len(first) == len(second)
    for state, stable in first:
        matches = [own for other, own in second if np.allclose(other, state, rtol=1e-6, atol=0)]
        assert matches == [stable], (first, second)


def neutral_modes(m, y, beta):
    rates = np.linalg.eigvals(m.jacobian(0, y, m.parameter_vector({"beta": beta})))
    return (abs(rates.real) <= 1e-6 * max(abs(rates).max(), m.parameters["gamma"])).sum()


def points_of(diagram):
    return [
        (point.kind, point.backward, pytest.approx(point.value, rel=1e-6))
        for point in diagram.points
    ]


@settings(max_examples=8 * ROUNDS)
@given(seeds)
def test_r0_and_equilibria(seed):
    plan = epidemic(seed)
    answers = []
    for how in (Writing(), writing(seed, plan)):
        m = loaded(written(plan, how))
        generation, (found, codes) = m.next_generation(), with_warnings(m.equilibria)
        if codes:  # any member may stand for an endemic continuum
            found = [each for each in found if each.disease_free]
        answers.append(
            (
                [generation.r0, generation.growth_rate / how.time_unit],
                in_plain_units(m.disease_free(), plan, how),
                [(in_plain_units(each.state, plan, how), each.stable) for each in found],
                codes,
            )
        )
        for each in found:
            assert len(each.eigenvalues) == len(m.state_labels)
    plain, other = answers
    assert_allclose(other[0], plain[0], rtol=1e-7)
    assert_allclose(other[1], plain[1], rtol=1e-7)
    assert_same_equilibria(plain[2], other[2])
    assert other[3] == plain[3] <= {"W303"}


@settings(max_examples=2 * ROUNDS)
@given(seeds)
def test_thresholds(seed):
    plan = epidemic(seed)
    how, top = writing(seed, plan), plan.params["beta"] * 10 ** (1 + seed % 7)
    plain, other = loaded(written(plan)), loaded(written(plan, how))
    first, codes = with_warnings(lambda: plain.bifurcation("beta", 0, top))
    second, other_codes = with_warnings(lambda: other.bifurcation(how.name("beta"), 0, top))
    assert [(p.kind, p.backward, p.value) for p in second.points] == points_of(first)
    assert other_codes == codes <= {"W303"}
    assert len(second.branches) == len(first.branches)

    for point in first.points:
        y = np.nan_to_num(states_of([point])[0], posinf=0)
        elsewhere = neutral_modes(plain, 1.3 * y, 1.5 * point.value)
        assert neutral_modes(plain, y, point.value) > elsewhere
    if "J" not in plan.init:
        critical = plan.params["beta"] / plain.r0()
        values = [p.value for p in first.points if p.kind == "transcritical" and p.state["S"]]
        assert values == pytest.approx([critical] * (critical < top), rel=1e-6)
        assert other.solve_for(how.name("beta"), r0=1) == pytest.approx(critical, rel=1e-7)


@settings(max_examples=2 * ROUNDS)
@given(seeds)
def test_rt_elasticities_and_a_period(seed):
    plan = epidemic(seed)
    answers = []
    for how in (Writing(), writing(seed, plan)):
        m = loaded(written(plan, how))
        run = m.simulate(np.array([0, 10, 100]) / how.time_unit, rtol=1e-10)
        answers.append((run.rt(), m.sensitivity()[how.name("gamma")]))
        assert m.r0(period=7 / how.time_unit) == pytest.approx(m.r0(), rel=1e-6)
    assert_allclose(answers[1][0], answers[0][0], rtol=1e-6)
    assert answers[1][1] == pytest.approx(answers[0][1], abs=1e-6)
    for each in with_warnings(m.equilibria)[0]:
        if not each.disease_free:
            assert m.simulate([0], initial=each.state).rt()[0] == pytest.approx(1, rel=1e-7)


@settings(max_examples=2 * ROUNDS)
@given(seeds)
def test_an_index_against_copies(seed):
    plan = epidemic(seed)
    indexed, copies = (loaded(in_two_patches(plan, indexed=flag)) for flag in (True, False))
    first, second = indexed.next_generation(), copies.next_generation()
    assert_allclose(first.F, second.F, rtol=1e-7)
    assert_allclose(first.V, second.V, rtol=1e-7)
    assert_allclose(*(states_of([each])[0] for each in (first, second)), rtol=1e-7)
    if len(plan.init) <= 3:
        (one, codes), (two, other_codes) = (with_warnings(m.equilibria) for m in (indexed, copies))
        assert codes == other_codes
        assert_same_equilibria(
            *([*zip(states_of(each), [e.stable for e in each], strict=True)] for each in (one, two))
        )
