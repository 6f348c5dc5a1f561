"""The analyses of many models of different structure, against derivations that do not use them."""

import functools
from itertools import pairwise

import numpy as np
import pytest
from corpus.cases import CASES
from corpus.truth import BACKWARD, CORNER, FOLD, FORWARD, HOPF, INFEASIBLE
from pytest import approx
from support import states_of

import epidsl

OPEN = [case for case in CASES if not case.closed]
CLOSED = [case for case in CASES if case.closed]

KINDS = {
    ("transcritical", False): FORWARD,
    ("transcritical", True): BACKWARD,
    ("fold", None): FOLD,
    ("hopf", None): HOPF,
}

# A diagram takes seconds. These have every kind of point, and the others are marked slow.
USUAL_DIAGRAMS = {"allee_host", "sars_quarantine", "saturating_treatment", "strains_resistance"}


def each_of(cases, usual=None):
    def marks(case):
        return [] if usual is None or case.name in usual else [pytest.mark.slow]

    params = [pytest.param(case, id=case.name, marks=marks(case)) for case in cases]
    return pytest.mark.parametrize("case", params)


@functools.cache
def compiled(text):
    return epidsl.loads(text)


def close_to(value):
    return approx(value, rel=1e-6, abs=0)


def assert_points(diagram, case):
    found = [(KINDS[point.kind, point.backward], point.value) for point in diagram.points]
    points = case.points.items()
    assert found == [
        (kind, close_to(at)) for at, kind in points if kind not in (CORNER, INFEASIBLE)
    ]


def crossed_at(diagram, value):
    """Whether each branch that passes this value is disease-free there, and stable."""
    return sorted(
        (branch.disease_free, bool(branch.stable[i]))
        for branch in diagram.branches
        for i in np.flatnonzero(np.diff(branch.values > value))
    )


def described(truth):
    """Each equilibrium as the model shows it, whether it is disease-free, and whether stable."""
    return [
        (truth.shown(*y), i < len(truth.disease_free), truth.growing_modes(y) == 0)
        for i, y in enumerate(truth.equilibria)
    ]


@each_of(CASES)
def test_r0(case):
    assert compiled(case.text).r0() == approx(case.truth().r0, rel=1e-9, abs=0)


@each_of(CASES)
def test_critical_value(case):
    model = compiled(case.text)
    if case.truth().r0:
        assert model.solve_for(case.parameter, r0=1) == close_to(case.critical_value())
    else:
        with pytest.raises(epidsl.AnalysisError):
            model.solve_for(case.parameter, r0=1)


@each_of(OPEN)
def test_equilibria_and_their_stability(case):
    equilibria = compiled(case.text).equilibria()
    found = [
        (tuple(y), each.disease_free, each.stable)
        for y, each in zip(states_of(equilibria), equilibria, strict=True)
    ]
    expected = described(case.truth())
    for state, disease_free, stable in expected:
        assert (close_to(state), disease_free, stable) in found
    assert len(found) == len(expected)


@each_of(OPEN, USUAL_DIAGRAMS)
def test_bifurcation_diagram(case):
    diagram = compiled(case.text).bifurcation(case.parameter, *case.span)
    assert_points(diagram, case)
    low, high = case.span
    for left, right in pairwise([low, *case.points, high]):
        middle = (left + right) / 2
        expected = sorted((free, stable) for _, free, stable in described(case.truth(middle)))
        assert crossed_at(diagram, middle) == expected, f"at {case.parameter} = {middle}"


@each_of(CLOSED)
def test_a_closed_epidemic_rests_only_without_the_disease(case):
    model, truth = compiled(case.text), case.truth()
    state = np.hstack(list(model.disease_free().values()))
    assert tuple(state) == close_to(truth.shown(*truth.disease_free[0]))
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        equilibria = model.equilibria()
    assert equilibria and not equilibria.complete
    assert all(each.disease_free for each in equilibria)


@each_of(CLOSED)
def test_a_closed_epidemic_has_its_threshold(case):
    with pytest.warns(epidsl.ModelWarning, match="continuum"):
        diagram = compiled(case.text).bifurcation(case.parameter, *case.span)
    assert_points(diagram, case)
    assert all(branch.disease_free for branch in diagram.branches)
