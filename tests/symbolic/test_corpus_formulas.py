"""The formulas of the published models, away from the defaults at which they were checked."""

import contextlib
import functools
import re
import warnings

import numpy as np
import pytest
import sympy
from support import ROOT, states_of

import epidsl

pytestmark = pytest.mark.slow

PATHS = sorted((ROOT / "tests/corpus/models").glob("*.epi"))
each_model = pytest.mark.parametrize("path", PATHS, ids=lambda path: path.stem)


@functools.cache
def solved(path):
    """The model, and its equilibria in symbols if it has them."""
    m = epidsl.load(path)
    with contextlib.suppress(epidsl.AnalysisError):
        return m, m.symbolic.equilibria
    return m, None


def elsewhere(m):
    """Other parameters, by name and by symbol. Those defined by a formula follow it."""
    rng, checked = np.random.default_rng(0), m._model.new_symbolic(10)._model
    plain = [
        name
        for name in m.parameters
        if not any(q.name != name for q in checked.needed_by([checked.quantities[name].formula]))
    ]
    params = {name: np.multiply(m.parameters[name], rng.uniform(0.8, 1)) for name in plain}
    vector, symbols = m.parameter_vector(params), m.symbolic.symbols
    numbers = {
        symbols[label]: sympy.Float(value, 30)
        for field in m._model.system.spec.parameters.values()
        for label, value in zip(field.labels(), np.ravel(field.read(vector)), strict=True)
    }
    return params, numbers


def test_most_have_equilibria_in_symbols():
    assert len(PATHS) >= 40
    assert np.mean([solved(path)[1] is not None for path in PATHS]) >= 0.85


@each_model
def test_equilibria(path):
    m, formulas = solved(path)
    if formulas is None:
        pytest.skip("it has no equilibria in symbols")
    params, numbers = elsewhere(m)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epidsl.ModelWarning)
        numerical = m.equilibria(params)
    # The numerical call adds up a compartment's stages.
    wholes = [re.sub(r"\[?(, )?stage \d+]", "", label) for label in m.state_labels]
    groups = [np.equal(wholes, whole) for whole in dict.fromkeys(wholes)]
    states = [m.symbolic.symbols[label] for label in m.state_labels]
    is_read = np.array([any(e.has(s) for e in m.symbolic.equations.values()) for s in states])
    found = [[sympy.S(value.xreplace(numbers)) for value in each.values()] for each in formulas]

    def at(values, point):
        """What a continuum leaves free is taken from the point."""
        spread = np.nan_to_num(point, posinf=0) @ groups
        free = dict(zip(states, map(sympy.Float, spread), strict=True))
        return np.array([complex(value.xreplace(free)) for value in values])

    points = states_of(numerical)
    for each, point in zip(numerical, points, strict=True):
        # Where a run's end depends on its path, so do the tallies.
        compared = [each.stable is not None or is_read[group].any() for group in groups]
        totals = (np.array([at(values, point)[g].sum() for g in groups]) for values in found)
        assert any(np.allclose(y[compared], point[compared], rtol=1e-7, atol=0) for y in totals)
    for y in (at(values, points[0]) for values in found):
        if not y.imag.any():
            require_rest(m, y.real, params)


def require_rest(m, y, params):
    """Each rate of change is rounding, beside the terms that it is made of."""
    finite, p = np.isfinite(y), m.parameter_vector(params)
    assert not np.isnan(y).any()
    y = np.where(finite, y, 0)
    jacobian = m.jacobian(0, y, p)
    gross = np.nan_to_num(abs(jacobian)) @ abs(y)
    assert (abs(m.rhs(0, y, p)) <= 1e-9 * gross)[finite].all()


@each_model
def test_r0(path):
    m, _ = solved(path)
    params, numbers = elsewhere(m)
    assert float(m.symbolic.r0.xreplace(numbers)) == pytest.approx(m.r0(params), rel=1e-8)
