"""One level of a parameter, and inputs that are made of a parameter's levels."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose
from support import both_methods, errors, model

from epidsl import ModelWarning
from epidsl.cli import main

AGES = """
    time 0 to 1
    index age = ["0-4", "5, 6", ">=65"]
    index strain = [2, 5]
    param b = 1, w[age] = [1, 2, 3], beta[a in age] = b * w[a], C[age, strain] = 0
    param late[a in age] = 10 * beta[a]
    compartment X[age]
    -> X[a] @ late[a] + C[a, 5]
"""


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"w[2]": 7}, [10, 70, 30]),
        ({'w["5, 6"]': 7, "w[>=65]": 0}, [10, 70, 0]),
        ({"beta[0-4]": 7, "b": 2}, [70, 40, 60]),
        ({"beta[1]": 7, "beta": 1}, [70, 10, 10]),
        ({"late[3]": 1, "beta[2]": 5, "w[1]": 4}, [40, 50, 1]),
        ({"C[>=65, 5]": 1, "C[1, 2]": 100}, [10, 20, 31]),
    ],
)
def test_the_other_levels_still_follow(params, expected):
    m, (name, *others) = model(AGES), params
    assert_allclose(m.simulate(params=params)["X"][-1], expected)
    assert_allclose(m.simulate(params=pd.Series(params))["X"][-1], expected)
    swept = m.sweep({name: [params[name]] * 9}, params={k: params[k] for k in others})
    assert_allclose(swept["X"][:, -1], [expected] * 9)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"w[4]": 1}, "unknown level"),
        ({"w[0-5]": 1}, r"did you mean 'w\[0-4\]'"),
        ({"b[1]": 1}, "unknown level"),
        ({"v[1]": 1}, "unknown parameter"),
        ({"w[1]": [1, 2]}, "one number"),
    ],
)
def test_a_bad_level(params, message):
    with pytest.raises(ValueError, match=message):
        model(AGES).parameter_vector(params)


def test_a_level_outlasts_events_and_reaches_analyses():
    m = model("""
        index strain = 1 to 2
        param b = 1, beta[s in strain] = b * s
        compartment I[strain]
        infected I
        -> I[s] @ beta[s] * I[s] * (1 - I[s])
        I[s] -> @ I[s]
        at 1: b = 3
    """)
    run = m.simulate([0, 2], params={"beta[2]": 5}, initial={"I[2]": 1})
    assert run["beta"].tolist() == [[1, 5], [3, 5]] and run["I"][0].tolist() == [0, 1]
    m = model(m._SOURCE.replace("at 1: b = 3", ""))
    assert m.r0({"beta[2]": 5}) == pytest.approx(5)
    assert m.solve_for("b", r0=4, params={"beta[2]": 0.5}) == pytest.approx(4)
    assert m.solve_for("beta[2]", r0=4) == pytest.approx(4)
    assert m.bifurcation("beta[2]", 0.2, 2, params={"b": 0.5}).points[0].value == pytest.approx(1)
    assert m.r0(pd.Series({"b": 2, "beta[1]": 7})) == pytest.approx(7)
    assert_allclose(m.sensitivity(params={"beta[2]": 5})["beta"], [0, 1], atol=1e-6)


def test_a_level_of_a_sparse_table_and_in_space(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "w.csv").write_text("from,to,n\na,b,1\nc,a,2\n")
    m = model("""
        time 0 to 1
        index town = ["a", "b", "c"]
        param W[town, town] = read("w.csv"), k[town] = 1 + x
        space x = 0 to 1 cells 2
        compartment X[town]
        -> X[i] @ sum(W[i, j] for j in town) * k[i]
    """)
    found = m.simulate(params={"W[b, c]": 4, "W[c, a]": 3, "k[b]": 2})["X"][-1]
    assert_allclose(found, [[1.25, 1.75], [8, 8], [3.75, 5.25]])


def test_the_command(tmp_path):
    (path := tmp_path / "m.epi").write_text(AGES)
    result = CliRunner().invoke(main, ["run", str(path), "--set", "beta[>=65]=1/2"])
    assert_allclose(list(map(float, result.stdout.split()[-1].split(","))), [1, 10, 20, 5])


PIECEWISE = """
    time 2021-01-01 to 2021-02-10
    index period = {}
    param scale = 1, b[period] = [2 * scale, 0, 6]
    input rate = b {}
    compartment X
    new: -> X @ rate
"""


@both_methods
@pytest.mark.parametrize(
    ("levels", "kind", "area"),
    [
        ("[0, 10, 30]", "", 20 + 60),
        ("[2021-01-01, 2021-01-11, 2021-01-31]", "linear", 10 + 60 + 60),
        ('["2021-01-31", "11 Jan 2021", "2021-01-01"]', "", 60 + 20),
        ("[30, 10, 0]", "linear", 30 + 20 + 20),
        ('["2020-12", "2021-01", "2021-02"]', "", 54),
        ("[0, 10, 39.999]", "", 20.006),
    ],
)
def test_a_piecewise_rate(levels, kind, area, method):
    run = model(PIECEWISE.format(levels, kind)).simulate([0, 40], method=method)
    assert run["X"][-1] == pytest.approx(area, rel=1e-9)


def test_a_piecewise_rate_follows_its_parameter():
    m = model(PIECEWISE.format("[2021-01-01, 2021-01-11, 2021-01-31]", "") + "at 5: scale = 0")
    assert m.simulate([0, 4, 5, 10, 30, 99])["rate"].tolist() == [2, 2, 0, 0, 6, 6]
    assert_allclose(m.sweep({"b[2021-01-11]": [0, 1]})["X"][:, -1], [70, 90])
    dated = pd.Series([3, 1, 2], pd.to_datetime(["2021-01-31", "2021-01-01", "2021-01-11"]))
    assert m.simulate(params={"b": dated})["X"][-1] == pytest.approx(10 + 40 + 30)
    assert m.simulate_stochastic([0, 40], runs=400, seed=1)["X"][:, -1].mean() == pytest.approx(
        70, abs=1.5
    )
    with pytest.warns(ModelWarning, match="W201.*`rate` is held flat before its start"):
        assert m.simulate([-3, 0])["X"][-1] == pytest.approx(6)


def test_months_match_however_they_are_written():
    m = model(PIECEWISE.format('["2020-12", "2021-01", "2021-02"]', ""))
    months = pd.Series([5, 1, 0], pd.period_range("2020-12", periods=3, freq="M")[::-1])
    assert m.simulate(params={"b": months})["X"][-1] == pytest.approx(31 + 45)
    run = m.simulate(params={"b[Jan 2021]": 1})
    assert run["X"][-1] == pytest.approx(31 + 54)
    assert model(AGES).simulate().plot("X[>=65]").lines[0].get_ydata()[-1] == pytest.approx(30)


def test_a_piecewise_rate_with_an_index():
    m = model("""
        index age = 1 to 2
        index period = [0, 1]
        param b[age, period] = [[1, 2], [3, 5]]
        input beta[age] = b
        compartment I[age]
        infected I
        init I = 1
        -> I[a] @ beta[a] * I[a]
        I[a] -> @ 2 * I[a]
    """)
    assert_allclose(m.simulate([0, 2])["I"][-1], np.exp([-1, 4]), 1e-5)
    with pytest.warns(ModelWarning, match="frozen"):
        assert m.r0() == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param b = 1", "must have an index of times"),
        ('index k = ["early", "late"]\nparam b[k] = 1', '"early" of `k` is no time or date'),
        ('index k = ["2021-01-01"]\nparam b[k] = 1', "the model has none"),
        ("time 2021-01-01 to 2021-06-30\nindex month = 0 to 5\nparam b[month] = 1", "of months"),
        ("let b = t", "not a parameter"),
    ],
)
def test_a_bad_piecewise_rate(text, message):
    assert message in errors(f"{text}\ninput rate = b\ncompartment X\n-> X @ rate")[0].message
