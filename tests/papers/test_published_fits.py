"""Real case files, as they are. They are not in this repository."""

import numpy as np
import pandas
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from support import MODELS, ROOT, model

import epidsl

CASES = ROOT.parent / "shared" / "data" / "tables" / "cases"
SIR = (MODELS / "sir.epi").read_text(encoding="utf-8")
pytestmark = pytest.mark.skipif(not CASES.is_dir(), reason="the case files are not here")


@pytest.mark.parametrize(
    ("distribution", "expected", "loglik"),
    [
        ("poisson(I)", {"beta": 1.6894, "gamma": 0.4761}, -76.289),
        ("negbin(I, k)", {"beta": 1.7266, "gamma": 0.5410, "k": 11.97}, -60.835),
        ("normal(I, 10)", {"beta": 1.6692, "gamma": 0.4434}, None),
    ],
)
def test_boarding_school(distribution, expected, loglik):
    m = model(SIR + "param k = 1\n" * ("k" in expected) + f"observe in_bed ~ {distribution}")
    fit = m.fit(CASES / "boarding_school_1978.csv", list(expected), params={"N": 763})
    assert fit.converged
    for name, value in expected.items():
        assert fit.params[name] == pytest.approx(value, abs=0.01 if name == "k" else 1e-4)
    assert loglik is None or fit.loglik == pytest.approx(loglik, abs=1e-3)


@pytest.mark.parametrize(
    ("town", "people", "best"),
    [
        # Found by differential evolution over `odeint`.
        ("girardot", 102225, -347.66086),
        ("sanandres", 54513, -302.55081),
    ],
)
def test_zika(town, people, best):
    path = CASES / f"zika_{town}_2015.csv"
    m = model(
        SIR + "param k = 5, rho = 0.5 between 0 and 1\n"
        "observe Cases ~ negbin(rho * incidence(infection), k)"
    )
    fit = m.fit(path, ["beta", "gamma", "rho", "k"], params={"N": people}, missing="zero")
    assert fit.converged and fit.loglik == pytest.approx(best, abs=1e-3)

    rows = pandas.read_csv(path).query("Date != 'Grand Total'")
    counts = rows.Cases.set_axis(pandas.to_datetime(rows.Date, dayfirst=True))
    counts = counts.asfreq("D", fill_value=0)
    beta, gamma, rho, k = fit.params.values()

    def slope(t, y):
        force = beta * y[1] * (1 - y[0] / people)
        return force, force - gamma * y[1]

    days = np.arange(len(counts) + 1)
    ever = solve_ivp(slope, days[[0, -1]], [1, 1], "DOP853", days, rtol=1e-12, atol=1e-12).y[0]
    expected = stats.nbinom.logpmf(counts, k, k / (k + rho * np.diff(ever))).sum()
    assert fit.loglik == pytest.approx(expected, abs=1e-5)
    with pytest.warns(epidsl.ModelWarning, match="W401"):
        m.fit(path, ["rho"], params={"N": people, **fit.params})
