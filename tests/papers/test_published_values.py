"""The source papers' models, against values that were recomputed independently from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import MODELS, both_methods, example

import epidsl

TIGHT = {"rtol": 1e-10}
EIGHT_DIGITS = 5e-8


def at(run, t, *names):
    row = int(np.argmin(abs(run.t - t)))
    return np.hstack([run[name][row] for name in names])


STATES = [
    ("sir", 160, ["S", "R"], [59.454198, 940.51618]),
    ("two_species_sis", 5, ["i_v", "i_l"], [0.81990628, 0.74042282]),
    ("two_species_sis", 100, ["i_v", "i_l"], [0.82290466, 0.78633478]),
    ("host_vector", 365, ["R_H"], [518.90337]),
    ("chikungunya_towns", 10, ["I"], [263.50757, 2.7549209, 2.3449029, 1.4974714]),
    ("chikungunya_towns", 52, ["I"], [541.29503, 535.77399, 496.78702, 377.87864]),
    ("ross", 400, ["i", "v"], [5 / 7, 5 / 12]),
    ("free_pathogen", 5, ["x", "y", "v"], [0.49660996, 0.0086811494, 0.045460665]),
    ("free_pathogen", 20, ["v"], [73.997234]),
    ("free_pathogen", 100, ["v"], [1.3566566]),
    ("plant_hierarchy", 10, ["v"], [78.580595]),
    (
        "plant_hierarchy",
        3,
        ["y"],
        [0.050116479, 0.056708967, 0.064735279, 0.074644691, 0.087077442],
    ),
]


@both_methods
@pytest.mark.parametrize(("name", "t", "names", "expected"), STATES)
def test_states(name, t, names, expected, method):
    m = example(name)
    assert_allclose(at(m.simulate(method=method), t, *names), expected, rtol=2e-6)
    assert_allclose(at(m.simulate(method=method, **TIGHT), t, *names), expected, rtol=EIGHT_DIGITS)


@pytest.mark.parametrize(
    ("name", "expected", "digits"),
    [
        ("sir", 3, 15),
        ("two_species_sis", 5.2975036, 7),
        ("host_vector", 0.23135100, 7),
        ("chikungunya_towns", 40.68993, 7),
        ("ross", 6**0.5, 14),
        ("superinfection", 6, 14),
        ("two_city_sis", 4 / 3, 13),
        ("malaria", 4.440223, 7),
    ],
)
def test_r0(name, expected, digits):
    assert example(name).r0() == pytest.approx(expected, rel=10.0**-digits)


def test_two_species_matrices():
    found = example("two_species_sis").next_generation()
    assert found.labels == ["i_v", "i_l"]
    assert_allclose(found.F, [[0.52, 0.3], [0.4, 0.25]])
    assert_allclose(found.V, np.eye(2) / 7)


def test_chikungunya_disease_free_state_keeps_the_totals():
    state = example("chikungunya_towns").disease_free()
    assert_allclose(state["S"], 800, rtol=1e-11)
    assert_allclose(state["Ms"], [10001, 10000, 10000, 10000], rtol=1e-12)


def test_migration_goes_the_way_it_is_spelt():
    links = np.zeros((4, 4))
    links[1, 0] = 0.01
    run = example("chikungunya_towns").simulate(params={"m": links}, **TIGHT)
    assert_allclose(run["I"][10], [220.64450, 14.573261, 0, 0], rtol=EIGHT_DIGITS)


def test_invasion_numbers():
    m = example("superinfection")
    assert m.r0(infected=["I2"], at={"S": 1 / 6, "I1": 5 / 6}) == pytest.approx(1.5)
    assert m.r0(infected=["I1"], at={"S": 2 / 3, "I2": 1 / 3}) == pytest.approx(8 / 3)
    assert m.r0(infected=["I2"]) == pytest.approx(1.5)


def test_growing_plants_have_no_disease_free_state():
    m = example("free_pathogen")
    with pytest.raises(epidsl.AnalysisError, match=r"`x` grows without bound.*disease_free.*at="):
        m.r0()
    assert m.r0({"r": 0.75}) == 0


def test_a_constant_changes_the_size():
    run = example("plant_hierarchy", const={"n": 6}).simulate(**TIGHT)
    assert at(run, 10, "v") == pytest.approx(76.219235, rel=EIGHT_DIGITS)


@pytest.mark.parametrize(
    ("params", "state", "eigenvalues"),
    [
        ({}, (1, 0, 1, 0), [-3, -1, 1, 1]),
        ({}, (3 / 5, 1 / 5, 3 / 5, 1 / 5), [-3.118034, -1 - 0.5j, -1 + 0.5j, -0.881966]),
        ({"beta": 1.25, "b": 0.75, "c": 2.25}, (4 / 3, 0, 4 / 3, 0), [-2.75, -2, -2, -0.75]),
    ],
)
def test_two_city_eigenvalues(params, state, eigenvalues):
    m = example("two_city_sis")
    y, p = np.array(state, float)[[0, 2, 1, 3]], m.parameter_vector(params)
    assert_allclose(m.rhs(0, y, p), 0, atol=1e-14)
    assert_allclose(np.sort_complex(np.linalg.eigvals(m.jacobian(0, y, p))), eigenvalues, atol=1e-6)


def test_leaky_vaccine_threshold_and_endemic_state():
    m = example("leaky_vaccine")
    assert m.r0({"b": 1.552987}) == pytest.approx(1, abs=1e-6)
    assert m.simulate()["I"][-1] == pytest.approx(0.296083, abs=1e-6)


def test_malaria_endemic_state():
    run = example("malaria").simulate([0, 1e6])
    assert run["Nh"][-1] == pytest.approx(490, abs=5)
    assert run["Nv"][-1] == pytest.approx(4850, abs=0.5)
    assert run["Eh"][-1] / run["Nh"][-1] == pytest.approx(0.0059, abs=5e-5)


@pytest.mark.parametrize("path", sorted(MODELS.glob("*.epi")), ids=lambda path: path.stem)
def test_every_example_runs_without_a_warning(path):
    table = epidsl.load(path).simulate().to_pandas()
    assert (table.select_dtypes("number").to_numpy() >= 0).all()
