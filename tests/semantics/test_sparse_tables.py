import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from support import example, finite_differences, python, unwarned

import epidsl

W = np.array([[0.5, 2, 0, 0], [0, 0, 0, 3], [1, 0, 0, 0], [0, 4, 0, 0]])
MODEL = """
index town = 1 to 4
index age = 1 to 2
param W[town, town] = {}, N[town] = [1, 2, 4, 5], c = 0.5
compartment X[town, age]
infected X
init X[i, a] = i + a / 4
X[i, a] -> @ 20 * X[i, a]
{}
"""
USES = [
    "migrate X from i to j in town at W[i, j] / N[i]",
    "migrate X from j to i in town at age * (W[i, j] + W[j, i]) * c",
    "migrate X from i to j in town at if t < 1 then W[i, j] else W[j, i]",
    "migrate X from i to j in town at c  where W[i, j] > 0",
    "migrate X from i to j in town at W[i, j] * W[j, i] * X[j, 1]",
    "param m[i, j] = c * W[j, i] / N[i]\nmigrate X from i to j in town at m[i, j]",
    "param m[i, j, a in age] = a * W[i, j]\nmigrate X from i to j in town at m[i, j, age]",
    "let m[i, j] = W[i, j] * exp(-t)\nmigrate X from i to j in town at m[i, j]",
    "-> X[i, a] @ sum(W[i, j] * X[j, a] / N[j] for j in town)",
    "-> X[i, a] @ sum(sqrt(W[j, k]) * X[k, a] for j in town for k in town where j != k) / 9",
    "migrate X from i to j in town at W[i, j] / sum(W[i, k] for k in town)",
]
LOOKUPS = [
    "-> X[i, a] @ (W[1, i] + W[i, i] + 1) * X[i, a]",
    "-> X[i, a] @ W[i + 1, i] * X[i, a] where i < 4",
]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{i + 1},{j + 1},{W[i, j]}" for i, j in zip(*W.nonzero(), strict=True)]
    (tmp_path / "w.csv").write_text("\n".join(["from,to,value", *rows]))


def pair(use):
    return [unwarned(MODEL.format(value, use)) for value in ('read("w.csv")', W.tolist())]


@pytest.mark.filterwarnings("ignore:.*frozen")
@pytest.mark.parametrize("use", USES + LOOKUPS)
def test_a_sparse_table_gives_what_the_same_numbers_in_full_do(use):
    thin, full = pair(use)
    y, other = thin.initial_state(), W.T + np.eye(4)[::-1]
    for params in ({}, {"W": other, "c": 2}, {"W": sparse.csr_array(other)}, {"W": 0}, {"W": 1}):
        p, dense = thin.parameter_vector(params), full.parameter_vector(params)
        assert_allclose(thin.rhs(1.5, y, p), full.rhs(1.5, y, dense), rtol=1e-13)
        assert thin.r0(params) == pytest.approx(full.r0(params))
    p = thin.parameter_vector()
    assert_allclose(
        thin.jacobian(0, y, p), finite_differences(lambda y: thin.rhs(0, y, p), y), atol=1e-6
    )
    for name in full.parameters:
        assert_allclose(thin.parameters[name], full.parameters[name])


@pytest.mark.parametrize("use", USES)
def test_no_loop_runs_over_all_pairs(use):
    source = inspect.getsource(pair(use)[0]._derivatives)
    assert "for link in" in source and "        for j in range(n_town)" not in source
    assert "        for i in range(n_town)" not in source


def test_sparse_tables_follow_events_and_show_in_outputs():
    use = (
        "let m[i, j] = c * W[i, j]\nmoves: migrate X from i to j in town at m[i, j]\nat 0.1: c = 3"
    )
    thin, full = (m.simulate([0, 0.1, 0.2], rtol=1e-9) for m in pair(use))
    assert_allclose(thin["X"], full["X"], rtol=1e-8)
    assert_allclose(thin["m"], [W / 2, 3 * W, 3 * W])
    assert_allclose(thin.incidence("moves"), full.incidence("moves"), rtol=1e-7)


def test_editing_a_data_file_recompiles(tmp_path):
    (tmp_path / "m.epi").write_text(MODEL.format('read("w.csv")', USES[0].replace("W[", "c * W[")))
    assert epidsl.load("m.epi").parameters["W"][0, 1] == 2
    (tmp_path / "w.csv").write_text("from,to,value\n1,2,7")
    assert epidsl.load("m.epi").parameters["W"][0, 1] == 7
    (tmp_path / "w.csv").unlink()
    with pytest.raises(epidsl.ModelError, match=r"cannot read w\.csv"):
        epidsl.load("m.epi")


def test_a_module_carries_its_data(tmp_path):
    rng = np.random.default_rng(1)
    matrix = rng.random((60, 60))
    np.savetxt("big.csv", matrix, delimiter=",")
    (tmp_path / "big.epi").write_text(
        'index k = 1 to 60\nparam C[k, k] = read("big.csv")\ncompartment I[k]\n'
        "-> I[a] @ sum(C[a, b] * I[b] for b in k)\nI[a] -> @ I[a]"
    )
    epidsl.compile("big.epi")
    (tmp_path / "big.csv").unlink()
    shown = python("import big; print(big.r0(infected=['I']))", tmp_path)
    assert float(shown) == pytest.approx(abs(np.linalg.eigvals(matrix)).max())


def test_the_commuting_example_mixes_without_making_or_losing_contacts():
    m = example("commuting")
    assert m.r0(at={"S": m.parameters["N"]}) == pytest.approx(0.35 / 0.2, rel=1e-12)
    run = m.simulate()
    assert_allclose(pickle.loads(pickle.dumps(run))["risk"], run["risk"])
