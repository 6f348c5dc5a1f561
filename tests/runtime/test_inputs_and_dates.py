from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import both_methods, model, slope

import epidsl


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rain.csv").write_text("t,mm\n0,0\n500,4\n500.5,0\n1000,0\n")
    (tmp_path / "doses.csv").write_text(
        "date,old,young\n2020-02-28,1,10\n2020-03-01,2,20\n2020-03-03,2,20\n"
    )


RAIN = 'input rain = read("rain.csv") {}\ncompartment x\nfall: -> x @ {}'
DOSES = """
    time 2020-02-28 to 2020-03-03
    index age = ["young", "old"]
    input doses[age] = read("doses.csv")
    param stop = 2020-03-02
    compartment V[age]
    -> V[a] @ if t < stop then doses[a] else 0
"""


@both_methods
@pytest.mark.parametrize(
    ("kind", "rate", "area"),
    [
        ("", "rain", 2),
        ("linear", "rain", 1001),
        ("linear", "rain > 3.996", 0.5005),
        ("", "min(rain, 1)", 0.5),
    ],
)
def test_an_input_is_followed_exactly(kind, rate, area, method):
    run = model(RAIN.format(kind, rate)).simulate([0, 500, 1000], method=method)
    assert run["x"][-1] == pytest.approx(area, rel=1e-9) == run.incidence("fall").sum()
    assert list(run["rain"]) == [0, 4, 0]


def test_an_input_is_held_flat_past_its_ends_with_a_warning():
    m = model(RAIN.format("linear", "rain"))
    with pytest.warns(epidsl.ModelWarning, match="`rain` is held flat past its end at t = 2"):
        run = m.simulate([0, 4], params={"rain": ([1, 2], [1, 3])})
    assert run["x"][-1] == pytest.approx(1 + 2 + 6)
    assert m.simulate([0, 4], params={"rain": 2})["x"][-1] == pytest.approx(8)


@pytest.mark.parametrize(
    "value", [[1, 2, 3], ([0, 1], [1, 2, 3]), ([1, 0], [1, 2]), ([0], [np.nan]), "a"]
)
def test_a_bad_series(value):
    with pytest.raises(ValueError, match="rain"):
        model(RAIN.format("", "rain")).parameter_vector({"rain": value})


def test_rhs_jacobian_and_r0_see_inputs():
    import numba

    m = model(
        'input rain = read("rain.csv") linear\ncompartment I\ninfected I\n-> I @ rain * I\nI -> @ I'
    )
    y, p, rhs = np.ones(1), m.parameter_vector(), m.rhs
    assert (
        slope(m, y, 250)[0]
        == 1
        == m.jacobian(250, y, p)[0, 0]
        == numba.njit(lambda: rhs(250.0, y, p))()[0]
    )
    with pytest.raises(ValueError, match="parameter_vector"):
        m.rhs(0, y, p[:-1])
    with pytest.warns(epidsl.ModelWarning, match="frozen"):
        assert m.r0({"rain": ([0, 1], [3, 9])}) == 3


def test_dates():
    run = model(DOSES).simulate()
    assert list(run.t) == [0, 1, 2, 3, 4] and str(run.dates[1]) == "2020-02-29"
    assert_allclose(run["V"][-1], [40, 4])
    assert run.to_pandas()["date"].iloc[-1] == pd.Timestamp("2020-03-03")
    assert run.to_xarray()["date"].values[0] == np.datetime64("2020-02-28")
    assert model("compartment x\n-> x @ 1").simulate([0]).dates is None


def test_dates_as_arguments():
    m = model(DOSES)
    supply = pd.DataFrame(
        {"old": [1, 1], "young": [5, 5]}, pd.to_datetime(["2020-01-01", "2021-01-01"])
    )
    for doses in (supply, (["2020-01-01", "2021-01-01"], [[5, 1], [5, 1]])):
        run = m.simulate(
            ["2020-03-01", "2020-04-01"],
            start="2020-03-01",
            params={"stop": date(2020, 3, 11), "doses": doses},
        )
        assert_allclose(run["V"][-1], [50, 10])
    with pytest.raises(ValueError, match="has none"):
        model("compartment x\n-> x @ 1").simulate(["2020-03-01"])
