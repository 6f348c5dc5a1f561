"""The derivations agree with themselves. Nothing here uses epidsl."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from corpus.cases import CASES
from corpus.truth import BACKWARD, CORNER, FOLD, FORWARD, HOPF, INFEASIBLE, MODELS
from pytest import approx

every_case = pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
open_cases = pytest.mark.parametrize(
    "case", [case for case in CASES if not case.closed], ids=lambda case: case.name
)

NEAR = 1e-7


def portrait(case, value):
    """The equilibria, counted by which states are present and by how many modes grow."""
    truth = case.truth(value)
    return Counter((tuple(y > 0), truth.growing_modes(y)) for y in truth.equilibria)


def kind_of_change(before, after):
    fewer, more = sorted([before, after], key=Counter.total)
    lost, gained = list((fewer - more).elements()), list((more - fewer).elements())
    match lost, gained:
        case [], [(face, modes), (other, others)] if face == other and abs(modes - others) == 1:
            return FOLD
        case [(face, modes)], [(other, others)] if face == other and abs(modes - others) == 2:
            return HOPF
        case [(face, modes)], [_, _] if (face, modes + 1) in gained:
            return FORWARD
        case [(face, modes)], [_, _] if (face, modes - 1) in gained:
            return BACKWARD
        case [(face, modes)], [(other, others)] if face == other and abs(modes - others) == 1:
            return INFEASIBLE
    return None


def test_every_model_has_one_derivation():
    assert sorted(case.name for case in CASES) == sorted(p.stem for p in MODELS.glob("*.epi"))


@every_case
def test_the_equilibria_are_at_rest(case):
    for value in [None, *np.linspace(*case.span, 7)[1:-1]]:
        truth = case.truth(value)
        for y in truth.equilibria:
            gross = abs(truth.jacobian(y)) @ y
            assert (np.abs(truth.slope(*y)) <= 1e-10 * gross).all()


@open_cases
def test_each_point_is_a_bifurcation_of_its_kind(case):
    for value, kind in case.points.items():
        sides = (portrait(case, value * (1 + step)) for step in (-NEAR, NEAR))
        assert kind_of_change(*sides) == (FOLD if kind == CORNER else kind)


@open_cases
def test_nothing_changes_between_the_points(case):
    low, high = case.span
    for left, right in pairwise([low or 1e-3 * min(case.points), *case.points, high]):
        values = np.geomspace(left * (1 + NEAR), right * (1 - NEAR), 12)
        first, *others = (portrait(case, value) for value in values)
        assert all(other == first for other in others)


@every_case
def test_the_disease_invades_where_r0_is_one(case):
    crossings = [value for value, kind in case.points.items() if kind in (FORWARD, BACKWARD)]
    if case.truth().r0 == 0:
        assert not crossings
        return
    critical = case.critical_value()
    assert approx(critical, rel=NEAR, abs=0) in crossings
    sides = [case.truth(critical * (1 + step)) for step in (-1e-4, 1e-4)]
    below, above = (
        sum(map(truth.growing_modes, np.array(truth.disease_free, float)))
        for truth in sorted(sides, key=lambda truth: truth.r0)
    )
    assert above == below + 1
