"""What a fit hands on, and what it warns of. The data are scipy's."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from support import model

from epidsl import ModelWarning
from epidsl.cli import main

SIR = """
time 2021-01-04 to 2021-06-01
param beta = 0.3, gamma = 0.2, N = 1e6, I0 = 100
compartment S, I, R
infected I
init S = N - I0, I = I0
infection: S -> I @ beta * S * I / N
recovery:  I -> R @ gamma * I
"""
POISSON = SIR + "observe cases ~ poisson(incidence(infection))\n"
NEGBIN = SIR + "param k = 10\nobserve cases ~ negbin(incidence(infection), k)\n"
DAYS = np.arange(0, 141, 7)


def truth(days, beta=0.4, gamma=0.25, start=0):
    def slope(t, y):
        new = beta * y[0] * y[1] / 1e6
        return [-new, new - gamma * y[1], gamma * y[1]]

    return solve_ivp(
        slope, (start, days[-1]), [1e6 - 100, 100, 0], t_eval=days, rtol=1e-10, atol=1e-9
    ).y


def weekly(**options):
    dates = pd.Timestamp("2021-01-04") + pd.to_timedelta(DAYS[1:], "D")
    return pd.DataFrame({"date": dates, "cases": np.round(-np.diff(truth(DAYS, **options)[0]))})


@pytest.fixture(scope="module")
def early():
    """The epidemic began two weeks before the model's first time."""
    m = model(POISSON)
    return m, m.fit(weekly(start=-14), ["beta"], params={"gamma": 0.25}, start="2020-12-21")


def test_the_estimates_bring_the_given_values_along(early):
    m, fit = early
    assert list(fit.params) == ["beta"] and json.loads(json.dumps(fit.params)).keys() == {"beta"}
    assert type(fit.all_params) is dict
    assert fit.all_params == {"gamma": 0.25, "beta": pytest.approx(0.4, rel=1e-4)}
    for params in (
        fit.params,
        fit.params.copy(),
        fit.params | {"I0": 3},
        {"I0": 3} | fit.params,
        copy.deepcopy(fit.params),
        pickle.loads(pickle.dumps(fit)).params,
        fit.all_params,
    ):
        assert m.r0(params) == pytest.approx(1.6, rel=1e-4)
    assert m.r0(fit.params | {"gamma": 0.1}) == pytest.approx(4, rel=1e-4)
    assert m.solve_for("beta", r0=1, params=fit.params) == pytest.approx(0.25)
    assert m.fit(weekly(), ["I0"], params=fit.params).params["I0"] == pytest.approx(100, rel=1e-2)
    runs = m.sweep({"gamma": [0.25, 0.2]}, [35], start=-14, params=fit.params)
    assert_allclose(
        runs["I"][:, 0], [truth([35], gamma=g, start=-14)[1, 0] for g in (0.25, 0.2)], 1e-3
    )
    other = model("param beta = 1\ncompartment X\n-> X @ beta")
    assert other.parameter_vector(fit.params)[0] == fit.params["beta"]


def test_a_run_from_the_fit_has_its_start(early):
    m, fit = early
    assert_allclose(fit.simulate()["I"][[0, 35]], truth([0, 35], start=-14)[1], 1e-3)
    scenario = fit.simulate(["2021-02-08"], params={"beta": 0.3})
    assert_allclose(scenario["I"], truth([35], beta=0.3, start=-14)[1], 1e-5)
    with pytest.warns(ModelWarning, match="W209.*fit's start.*2020-12-21"):
        m.simulate(params=fit.params)
    assert_allclose(
        m.simulate([-14, 35], params=fit.params)["I"][1], truth([35], start=-14)[1], 1e-3
    )


def test_the_expected_values(early):
    expected, data = early[1].expected, weekly(start=-14)
    assert list(expected) == ["cases"] and list(expected.index) == list(data["date"])
    assert_allclose(expected["cases"], data["cases"], rtol=1e-3, atol=0.5)


def test_expected_is_the_mean_of_each_level():
    m = model("""
        index town = ["A", "B"]
        param a[town] = 1
        compartment X[town]
        -> X[i] @ a[i]
        observe size[i] ~ lognormal(X[i], 0.5)
    """)
    data = pd.DataFrame({"day": ["2021-03-02", "2021-03-03"], "A": [2, 4], "B": [3, None]})
    fit = m.fit(data, "a")
    assert list(fit.expected) == ["size[A]", "size[B]"]
    assert_allclose(fit.expected, np.exp(0.125) * np.array([[2, 3], [4, 6]]), 1e-4)
    assert_allclose(fit.simulate(["2021-03-11"])["X"], [[20, 30]], 1e-4)


def test_a_piecewise_rate_is_estimated():
    m = model("""
        time 2021-01-01 to 2021-03-01
        index period = [2021-01-01, 2021-01-15, 2021-02-05]
        param b[period] = 1
        input rate = b
        compartment X
        new: -> X @ rate
        observe cases ~ poisson(incidence(new))
    """)
    data = pd.DataFrame({"t": [7, 14, 21, 28, 35, 42], "cases": [60, 80, 14, 21, 28, 700]})
    assert_allclose(m.fit(data, "b").params["b"], [10, 3, 100], 1e-4)
    fit = m.fit(data, ["b[2021-01-15]"], params={"b[0]": 10, "b[2021-02-05]": 100})
    assert_allclose(fit.all_params["b"], [10, 3, 100], 1e-4)
    with pytest.raises(ValueError, match="is made of `b`"):
        m.fit(data, "rate")


def test_cumulative_counts_are_noticed():
    data = weekly(beta=0.3, gamma=0.2)
    data["cases"] = (data["cases"].cumsum() / 10).round()
    with pytest.warns(ModelWarning) as caught:
        model(NEGBIN).fit(data, ["beta", "I0", "k"])
    assert any("W407" in str(each.message) for each in caught)


def test_growth_is_not_called_cumulative():
    fit = model(NEGBIN).fit(weekly()[:7], ["beta"], params={"gamma": 0.25})
    assert fit.params["beta"] == pytest.approx(0.4, rel=1e-2)


@pytest.mark.parametrize("observed", ["poisson(C)", "poisson(2 * C / 2)"])
def test_a_running_total_with_gaps_is_not_told_to_fill_them(observed):
    m = model(f"time 0 to 12\nparam r = 1\ncompartment C\n-> C @ r\nobserve total ~ {observed}")
    data = pd.DataFrame({"t": [1, 2, 3, 6, 10], "total": [3, 6, 9, 18, 30]})
    assert m.fit(data, "r").params["r"] == pytest.approx(3, rel=1e-4)


@pytest.mark.slow
def test_every_parameter_of_a_combination_is_named():
    """Exponential growth fixes beta - gamma and beta * I0, and nothing more."""
    cases = np.round(0.4 * np.exp(0.18 * np.arange(1, 30)))
    data = pd.DataFrame({"day": range(1, 30), "cases": cases})
    with pytest.warns(ModelWarning) as caught:
        model(POISSON).fit(data, ["beta", "gamma", "I0"], params={"N": 1e7, "gamma": 0.1, "I0": 1})
    assert any("identify `beta`, `gamma`, `I0`" in str(each.message) for each in caught)


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.epi").write_text(POISSON.replace("observe cases", 'observe "+n"'))
    data = weekly().rename(columns={"cases": "+n"})
    data["+n"], data["date"] = data["+n"].cumsum(), data["date"] - pd.Timedelta(days=7)
    both = pd.concat([data.assign(country="A=1"), data.assign(country="B")])
    both.to_excel("c.xlsx", sheet_name="Cases")
    line = (
        "fit m.epi c.xlsx#Cases --estimate beta --set gamma=0.25 --where country=A=1 --dated start"
    )
    line += " --weeks iso --cumulative --json -o run.csv --expected means.csv"
    result = CliRunner().invoke(main, line, catch_exceptions=False)
    assert not result.stderr
    found = json.loads(result.stdout)
    assert found["all_params"] == {"gamma": 0.25, "beta": pytest.approx(0.4, rel=1e-4)}
    assert pd.read_csv("run.csv")["I"][35] == pytest.approx(truth([35])[1, 0], rel=1e-3)
    assert_allclose(pd.read_csv("means.csv")["'+n"], weekly()["cases"][1:], rtol=1e-3, atol=0.5)
    assert CliRunner().invoke(main, line.replace("means.csv", "c.xlsx")).exit_code == 2
