"""Other people's files, as they are. They are not in this repository."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import ROOT, errors, model

TABLES = ROOT.parent / "shared" / "data" / "tables"
pytestmark = pytest.mark.skipif(not TABLES.is_dir(), reason="the tables are not here")


@pytest.mark.parametrize(
    ("name", "r0"),
    [("mistry_us_18", 14.1221), ("mistry_us_85", 14.2632), ("polymod_uk_8", 12.3418)],
)
def test_contact_matrices(name, r0):
    m = model(f"""
        index age = read("{TABLES}/contacts/{name}_population.csv")
        param N[age] = read("{TABLES}/contacts/{name}_population.csv")
        param C[age, age] = read("{TABLES}/contacts/{name}.csv")
        compartment S[age], I[age]
        infected I
        init S[a] = N[a]
        S[a] -> I[a] @ S[a] * sum(C[a, b] * I[b] / N[b] for b in age)
        I[a] -> @ I[a]
    """)
    assert m.r0() == pytest.approx(r0, abs=5e-5)


@pytest.mark.parametrize("columns", ["", ', "flow"', ', "flow", "origin", "destination"'])
def test_new_york_commuting_crossed_with_ages(columns):
    m = model(f"""
        index county = read("{TABLES}/commuting/ny_counties_population.csv")
        index age = 0 to 17
        param N[county] = read("{TABLES}/commuting/ny_counties_population.csv", "population")
        param W[county, county] = read("{TABLES}/commuting/ny_commuting_flows_2011.csv"{columns})
        param people[age] = read("{TABLES}/contacts/mistry_us_18_population.csv")
        compartment S[county, age]
        init S[i, a] = N[i] * people[a] / sum(people[b] for b in age), S["36061", 3] = 0
        migrate S from i to j in county at W[i, j] / N[i]
    """)
    with (TABLES / "commuting/ny_counties_population.csv").open() as file:
        people = {row["tile_id"]: float(row["population"]) for row in csv.DictReader(file)}
    order, rates = list(people), np.zeros((62, 62))
    with (TABLES / "commuting/ny_commuting_flows_2011.csv").open() as file:
        for row in csv.DictReader(file):
            rate = float(row["flow"]) / people[row["origin"]]
            rates[order.index(row["destination"]), order.index(row["origin"])] = rate
    from scipy.linalg import expm

    assert m.indices["county"] == tuple(order)
    start = m.initial_state().reshape(62, 18)
    expected = expm(5 * (rates - np.diag(rates.sum(axis=0)))) @ start
    assert_allclose(m.simulate([0, 5])["S"][-1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "start", "total"), [("girardot", "10-19", 1936), ("sanandres", "09-06", 928)]
)
def test_day_first_series_with_a_totals_row(name, start, total):
    from datetime import date

    from epidsl.tables.reader import read_table
    from epidsl.tables.series import read_series

    table = read_table((TABLES / f"cases/zika_{name}_2015.csv").read_bytes(), name)
    found = read_series(table, "cases", [], None, date.fromisoformat(f"2015-{start}"))
    assert found.times[0] == 0 and sum(found.values) == total


def test_a_population_of_another_shape_is_refused():
    (found,) = errors(f"""
        index age = 0 to 84
        param N[age] = read("{TABLES}/contacts/mistry_us_18_population.csv")
        compartment S
    """)
    assert 'without the level "18"' in found.message
