"""The SBML Test Suite's expected results, and published models against libroadrunner."""

import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT, unwarned

import epidsl

libsbml = pytest.importorskip("libsbml")
DATA = ROOT.parent / "shared" / "data"
pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="the SBML Test Suite is not here"),
    pytest.mark.filterwarnings("ignore::epidsl.ModelWarning"),
]


def cases(kind):
    paths = sorted(DATA.glob(f"sbml-suite/{kind}/*/*.xml"))
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.parent.name)


def expectations(path):
    stem = path.parent / path.parent.name
    text = stem.with_name(f"{stem.name}-settings.txt").read_text()
    settings = {k: re.findall(r"[^\s,]+", v) for k, v in re.findall(r"(?m)^(\w+):(.*)", text)}
    table = pd.read_csv(f"{stem}-results.csv", skipinitialspace=True)
    return settings, table.iloc[:, 0].to_numpy(), table


@cases("semantic")
def test_semantic_case(path):
    settings, times, expected = expectations(path)
    m = unwarned(epidsl.from_sbml(path))
    run, document = m.simulate(times, rtol=1e-8), libsbml.readSBML(str(path))

    def series(name):
        try:
            return run[name]
        except (KeyError, ValueError):
            return m.parameters[name]

    for name in settings["variables"]:
        found = series(name)
        if name in settings["concentration"]:
            found = found / series(document.getModel().getSpecies(name).getCompartment())
        rtol, atol = (float(settings[key][0]) for key in ("relative", "absolute"))
        np.testing.assert_allclose(found, expected[name], rtol, atol, err_msg=name)


@cases("stochastic")
def test_stochastic_case(path):
    settings, times, expected = expectations(path)
    n, misses = 1000, 0
    runs = unwarned(epidsl.from_sbml(path)).simulate_stochastic(times, runs=n, seed=1)
    for name in settings["variables"]:
        mean, sd = (expected[f"{name}-{what}"].to_numpy() for what in ("mean", "sd"))
        assert (runs[name][:, sd == 0] == mean[sd == 0]).all()
        scores = (runs[name][:, sd > 0] - mean[sd > 0]) / sd[sd > 0]
        misses += (abs(np.sqrt(n) * scores.mean(axis=0)) > 3).sum()
        misses += (abs(np.sqrt(n / 2) * (scores.var(axis=0) - 1)) > 5).sum()
    assert misses <= 1


@cases("refuse")
def test_refused_case(path):
    reason = {
        "00040": "algebraic rule", "00568": "algebraic rule", "00072": "event delay",
        "01320": "`delay` function", "00870": "fast reaction", "01052": "fast reaction",
    }[path.parent.name]  # fmt: skip
    with pytest.raises(ValueError, match=reason):
        epidsl.from_sbml(path)


@pytest.mark.parametrize("path", sorted(DATA.glob("biomodels/*.xml")), ids=lambda p: p.stem[-4:])
def test_published_model(path):
    roadrunner = pytest.importorskip("roadrunner")
    if path.stem.endswith("956"):
        with pytest.raises(ValueError, match="NaN, in the function `rateOf`"):
            epidsl.from_sbml(path)
        return
    m, peer = unwarned(epidsl.from_sbml(path)), roadrunner.RoadRunner(str(path))
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-11, 1e-18
    peer.integrator.maximum_num_steps = 10**6
    expected = np.array(peer.simulate(0, 60, 61, list(m.compartments)))
    run = m.simulate(np.arange(61.0), rtol=1e-9)
    for name, column in zip(m.compartments, expected.T, strict=True):
        np.testing.assert_allclose(run[name], column, 1e-5, 1e-7 * abs(column).max(), err_msg=name)


@pytest.mark.parametrize(("number", "r0"), [(955, 2.3782), (957, 1.2428), (1045, 1.51515)])
def test_the_suggested_line_gives_the_published_r0(number, r0):
    text = epidsl.from_sbml(DATA / "biomodels" / f"BIOMD{number:010}.xml")
    assert unwarned(text.replace("# infected", "infected")).r0() == pytest.approx(r0, rel=1e-4)
