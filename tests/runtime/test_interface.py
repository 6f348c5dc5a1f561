import inspect
import pickle
import pydoc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.integrate import solve_ivp
from support import MODELS, both_methods, example, model, python

import epidsl
import epidsl.results

TOWNS = """
    model towns "Two towns <b>$x^$"
    time 0 to 10 step 4
    index town = ["A", "B"]
    param days = 5, gamma = 1/days, share = 0.5 between 0 and 1
    param N[town] = [100, 300]
    compartment I[town], R
    init I[i] = share * N[i]
    let ill = sum(I[i] for i in town), half[i] = I[i] / 2, fixed = 2 * gamma
    recovery: I[i] -> R @ gamma * I[i]
"""


def test_names():
    m = model(TOWNS)
    assert m.compartments == ("I", "R")
    assert list(m.parameters) == ["days", "gamma", "share", "N"]
    assert m.parameters["gamma"] == 0.2 and list(m.parameters["N"]) == [100, 300]
    assert m.indices == {"town": ("A", "B")} and m.coords == {}
    assert m.state_labels == ["I[A]", "I[B]", "R"] and m.state_labels[-2] == "I[B]"


def test_defaults_cannot_be_changed_by_accident():
    m = model(TOWNS)
    m.parameters["N"][:] = m.parameter_vector()[:] = m.initial_state()[:] = m.simulate().t[:] = 0
    run = m.simulate()
    assert list(run["I"][0]) == [50, 150] and list(run.t) == [0, 4, 8, 10]


def test_decimal_steps_give_decimal_times():
    assert list(example("two_city_sis").simulate().t) == [k / 10 for k in range(501)]


def test_dependent_parameters_and_initial_values_follow_unless_set():
    m = model(TOWNS)
    run = m.simulate([0, 1], params={"days": 2, "N": 10})
    assert_allclose(run["I"][-1], 5 * np.exp(-0.5), rtol=1e-6)
    with pytest.warns(epidsl.ModelWarning, match="`days` has no effect"):
        run = m.simulate([3, 4], params={"days": 2, "gamma": 1}, initial={"R": 7})
    assert_allclose(run["I"][-1], np.array([50, 150]) / np.e, rtol=1e-6)
    assert run["R"][0] == 7


def test_a_labelled_series_is_matched_by_label():
    m = model(TOWNS)
    assert list(m.initial_state({"N": pd.Series({"B": 2, "A": 4})})) == [2, 1, 0]
    assert list(m.initial_state({"N": pd.Series([2, 4])})) == [1, 2, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": {"gama": 1}}, "did you mean 'gamma'"),
        ({"params": {"N": [1, 2, 3]}}, r"`N` takes shape \(2,\)"),
        ({"params": {"N": pd.Series({"A": 1, "C": 2})}}, 'has no level "C"'),
        ({"params": {"days": [1]}}, "one number"),
        ({"params": {"days": np.nan}}, "NaN"),
        ({"params": {"days": None}}, "`days`"),
        ({"params": {"days": "5"}}, "real numbers"),
        ({"params": {"days": 1j}}, "real numbers"),
        ({"params": {"days": 0}}, "`gamma` comes out as inf"),
        ({"params": {"share": 1.5}}, "`share` is 1.5, outside its bounds 0 and 1"),
        ({"params": [1]}, "dict"),
        ({"initial": {"i": 1}}, "did you mean 'I'"),
        ({"initial": {"R": np.inf}}, "finite"),
        ({"outputs": ["il"]}, "did you mean 'ill'"),
        ({"outputs": []}, "at least one"),
        ({"times": [0, 2, 1]}, "increase"),
        ({"times": 100}, "list of output times"),
        ({"times": []}, "list of output times"),
        ({"method": "stif"}, "did you mean 'stiff'"),
        ({"rtol": 0}, "rtol"),
        ({"rtol": 1e-20}, "rtol"),
        ({"atol": -1}, "atol"),
        ({"max_step": np.nan}, "max_step"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        model(TOWNS).simulate(**arguments)


def test_times_are_needed_without_a_time_line():
    with pytest.raises(ValueError, match="no `time` line"):
        model("compartment x\n-> x @ 1").simulate()


def test_bounds_may_follow_a_parameter():
    m = model("param N = 10, n = 1 between 0 and N\ncompartment x\n-> x @ n")
    assert m.simulate([0, 1], params={"n": 20, "N": 30})["x"][-1] == pytest.approx(20)
    with pytest.raises(ValueError, match="bounds 0 and 10"):
        m.parameter_vector({"n": 20})


def test_an_output_too_large_for_memory_is_refused():
    m = model("index k = 1 to 1000000\ncompartment x[k]\n-> x[k] @ 1")
    with pytest.raises(ValueError, match=r"GB.*outputs"):
        m.simulate(np.arange(1e7))


@both_methods
@pytest.mark.parametrize("outputs", [None, ["half", "fixed", "R", "ill"]])
def test_lets_and_outputs(outputs, method):
    run = model(TOWNS).simulate(outputs=outputs, method=method)
    decay = np.exp(-0.2 * run.t)
    assert_allclose(run["ill"], 200 * decay, rtol=2e-6)
    assert_allclose(run["half"], np.outer(decay, [25, 75]), rtol=2e-6)
    assert_allclose(run["R"], 200 * (1 - decay), rtol=2e-6)
    assert_allclose(run["fixed"], [0.4] * 4)


def test_asking_for_what_a_run_lacks():
    run = model(TOWNS).simulate(outputs="R")
    for name, message in [("I", "not among"), ("recovery", "incidence"), ("r", "mean 'R'")]:
        with pytest.raises(KeyError, match=message):
            run[name]
    with pytest.raises(ValueError, match="did you mean 'recovery'"):
        run.incidence("recover")


def test_a_let_without_a_value_warns():
    run = model("compartment x\n-> x @ 1\nlet inverse = 1 / x").simulate([0, 2])
    with pytest.warns(epidsl.ModelWarning, match="`inverse` is not finite at t = 0"):
        assert run["inverse"][1] == pytest.approx(0.5)


@both_methods
def test_incidence_keeps_its_relative_accuracy_in_the_tail(method):
    t = np.arange(0.0, 500, 7)
    found = model(TOWNS).simulate(t, outputs="R", method=method).incidence("recovery")
    assert not found[0].any()
    assert_allclose(found[1:], np.outer(-np.diff(np.exp(-0.2 * t)), [50, 150]), rtol=1e-5)


def test_incidence_balances_the_state():
    run = example("sir").simulate()
    assert_allclose(run.incidence("infection").cumsum(), 999 - run["S"], rtol=1e-6)


def test_flows_that_share_a_label_are_summed_over_what_they_do_not_share():
    m = model("""
        index age = 1 to 2
        index town = 1 to 3
        compartment A[age, town], B[town, age], C[age]
        init A = 1
        births: -> A[a, i] @ 10 * a + i
        births: -> B[i, a] @ 100 * a
        mixed: -> B[i, a] @ i
        mixed: -> C[a] @ a
        moves: migrate B from i to j in town at 0
    """)
    run = m.simulate([0, 2])
    assert_allclose(run.incidence("births")[1], [[222, 224, 226], [442, 444, 446]])
    assert_allclose(run.incidence("mixed")[1], [14, 16])
    assert run.incidence("moves").shape == (2, 3, 3, 2)


def test_tables():
    run = model(TOWNS).simulate()
    frame = run.to_pandas()
    assert list(frame) == ["I[A]", "I[B]", "R", "ill", "half[A]", "half[B]", "fixed"]
    assert frame.index.name == "t" and frame.loc[4, "I[B]"] == pytest.approx(150 * np.exp(-0.8))
    assert run.to_xarray()["half"].sel(t=0, town="B") == 75
    assert list(run.coords["town"]) == ["A", "B"]


def test_xarray_names_a_repeated_index():
    m = model("index k = 5 to 6\ncompartment M[k, k]\n-> M[i, j] @ i - j + 1")
    assert m.simulate([0, 1]).to_xarray()["M"].sel(t=1, k=6, k_2=5) == pytest.approx(2)


def test_plots_keep_text_as_text():
    import matplotlib.pyplot as plt

    run = model(TOWNS).simulate()
    axes = run.plot()
    axes.figure.canvas.draw()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["I[A]", "I[B]", "R"]
    assert_array_equal(run.plot("recovery").lines[1].get_ydata(), run.incidence("recovery")[:, 1])
    plt.close("all")


def test_printing():
    run = model(TOWNS).simulate()
    assert repr(run).splitlines()[0] == "Run of towns: 4 times from 0 to 10"
    assert repr(run).splitlines()[2].split()[:3] == ["I", "(total)", "200"]
    assert "<td>I (total)</td>" in run._repr_html_()


def test_a_run_can_be_pickled():
    run = example("sir").simulate()
    assert_array_equal(
        pickle.loads(pickle.dumps(run)).incidence("recovery"), run.incidence("recovery")
    )


def test_a_next_generation_can_be_pickled():
    found = pickle.loads(pickle.dumps(example("sir").next_generation()))
    assert (found.K.item(), found.growth_rate) == pytest.approx((3, 0.2))


@pytest.mark.slow
def test_results_pass_to_another_process(tmp_path):
    ross, wave, outbreak = map(example, ("ross", "sir_diffusion", "outbreak"))
    diagram, equilibria = ross.bifurcation("a", 0.01, 0.3), ross.equilibria()
    results = [
        ross.simulate(), ross.sweep({"a": [0.1, 0.2]}), ross.next_generation(), ross.lyapunov(),
        equilibria, equilibria[0], diagram, diagram.branches[0], diagram.points[0],
        wave.wave_speed(), wave.wave_profile(), outbreak.fit(MODELS / "outbreak_cases.csv", ["I0"]),
    ]  # fmt: skip
    for name in epidsl.results.__all__:
        assert any(isinstance(each, getattr(epidsl.results, name)) for each in results), name
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    shown = python("import pickle; print(pickle.load(open('results', 'rb')))", cwd=tmp_path)
    assert shown == repr(results)


def test_threads_do_not_disturb_each_other():
    m, betas = example("sir"), np.linspace(0.2, 0.6, 200)

    def peak(beta):
        return m.simulate(params={"beta": beta}, method="stiff")["I"].max()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(peak, betas)) == list(map(peak, betas))


@pytest.mark.parametrize("method", ["Radau", "LSODA", "BDF"])
def test_rhs_and_jacobian_fit_scipy(method):
    m = example("sir")
    found = solve_ivp(
        m.rhs, (0, 160), m.initial_state(), method,
        args=(m.parameter_vector(),), jac=m.jacobian, rtol=1e-10, atol=1e-10,
    )  # fmt: skip
    assert found.y[0, -1] == pytest.approx(59.454198)


def test_rhs_can_be_called_from_njit():
    import numba

    m = example("malaria")
    rhs, y, p = m.rhs, m.initial_state(), m.parameter_vector()
    expected = rhs(0, y, p)
    assert_array_equal(numba.njit(lambda y, p: rhs(0, y, p))(y, p), expected)
    assert_array_equal(numba.njit(lambda y, p: m.rhs(0.0, y[::2], p))(y.repeat(2), p), expected)
    assert_array_equal(numba.njit(lambda f, y, p: f(0.0, y, p))(rhs, y, p), expected)
    with pytest.raises(ValueError, match="as long as"):
        numba.njit(lambda y, p: rhs(0.0, y[1:], p))(y, p)


@pytest.mark.parametrize("function", ["rhs", "jacobian"])
def test_vectors_of_the_wrong_length_are_refused(function):
    m = example("sir")
    with pytest.raises(ValueError, match="`y`"):
        getattr(m, function)(0, [1, 2], m.parameter_vector())
    with pytest.raises(ValueError, match="`p`"):
        getattr(m, function)(0, [1, 2, 3], [0.3])


@pytest.mark.parametrize("n", [500, 501])
def test_the_jacobian_is_sparse_above_500_states(n):
    m = model(
        f"index k = 1 to {n}\ncompartment x[k]\nlet twice[k] = 2 * x[k]\nx[k] -> @ k * twice[k]"
    )
    found = m.jacobian(0, m.initial_state(), m.parameter_vector())
    assert sparse.issparse(found) == (n > 500)
    assert_array_equal(sparse.csr_array(found).toarray(), np.diag(-2.0 * np.arange(1, n + 1)))


def test_help_works():
    m = example("sir")
    text = pydoc.render_doc(m, renderer=pydoc.plaintext)
    assert "transmission rate" in text and "simulate(" in text and "rhs(t" in text
    assert "beta * S * I" in inspect.getsource(m)
