"""Diffusion and advection against exact solutions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from support import finite_differences, model, slope

import epidsl

pytestmark = pytest.mark.filterwarnings("ignore:warning W20[56]")
EDGES = ["closed", "open", "absorbing", "periodic"]


def gaussian(x, t, v, D):
    variance = 1 + 2 * D * t
    return np.exp(-((x - v * t) ** 2) / (2 * variance)) / np.sqrt(variance)


@pytest.mark.parametrize(("v", "D"), [(1.5, 0.3), (-1.5, 0.3), (0, 1)])
def test_a_drifting_gaussian_converges_at_second_order(v, D):
    errors = []
    for cells in (200, 400, 800):
        m = model(
            """
            const n = 1
            space x = -20 to 20 cells n
            param v = 0, D = 0
            compartment u
            init u = exp(-x^2 / 2)
            diffuse u with D
            advect u with v
            """,
            const={"n": cells},
        )
        u = m.simulate([0, 3], params={"v": v, "D": D}, rtol=1e-8)["u"][-1]
        errors.append(abs(u - gaussian(m.coords["x"], 3, v, D)).mean() * 40)
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 1.9).all() and errors[-1] < 1e-3


def test_a_carried_front_converges_at_second_order_in_every_cell():
    errors = []
    for cells in (200, 400, 800):
        m = model(f"space x = -20 to 20 cells {cells} open\ncompartment u\nadvect u with 2")
        x = m.coords["x"]
        u = m.simulate([0, 3], initial={"u": 1 + np.tanh(x / 2)}, rtol=1e-8)["u"][-1]
        errors.append(abs(u - 1 - np.tanh(x / 2 - 3)).max())
    assert (np.log2(np.divide(errors[:-1], errors[1:])) > 1.9).all()


def test_a_gaussian_on_a_plane_with_unequal_cells_and_coefficients():
    m = model("""
        space x = -12 to 16 cells 280
        space y = -12 to 8 cells 160 open
        compartment u
        init u = exp(-(x^2 + y^2) / 2)
        diffuse u with (0.5, 0.2)
        advect u with (2, -1)
    """)
    x, y = m.coords.values()
    exact = np.outer(gaussian(x, 2, 2, 0.5), gaussian(y, 2, -1, 0.2))
    assert abs(m.simulate([0, 2])["u"][-1] - exact).max() < 2e-3 * exact.max()


@pytest.mark.parametrize(
    ("edge", "mode", "wavenumber"),
    [("closed", "cos", 1), ("open", "cos", 3), ("absorbing", "sin", 1), ("periodic", "sin", 2)],
)
@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_each_edge_has_its_own_modes(edge, mode, wavenumber, method):
    level = 0 if edge == "absorbing" else 2
    m = model(f"""
        space x = 0 to 1 cells 200 {edge}
        compartment u
        init u = {level} + {mode}({wavenumber} * pi * x)
        diffuse u with 0.1
    """)
    k = wavenumber * np.pi
    exact = level + getattr(np, mode)(k * m.coords["x"]) * np.exp(-0.1 * k**2 * 0.2)
    assert m.simulate([0, 0.2], method=method)["u"][-1] == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("v", [1, -1])
@pytest.mark.parametrize(
    ("edge", "left"), [("closed", 10), ("open", 10), ("absorbing", 7), ("periodic", 10)]
)
def test_what_a_wind_does_at_each_edge(edge, left, v):
    m = model(f"space x = 0 to 10 cells 100 {edge}\ncompartment u\ninit u = 1\nadvect u with {v}")
    u = m.simulate([0, 3])["u"][-1][::v]
    assert u.sum() * 0.1 == pytest.approx(left, rel=1e-9)
    assert u[-1] == pytest.approx(31 if edge == "closed" else 1)  # a closed edge piles it up


def test_a_block_is_carried_round_with_no_new_extremes():
    m = model("""
        space x = 0 to 10 cells 200 periodic
        compartment u
        init u = if 2 < x < 4 then 1 else 0
        advect u with -2.5
    """)
    u = m.simulate(np.linspace(0, 4, 41))["u"]
    assert u.min() >= 0 and u.max() <= 1 + 1e-6
    assert abs(u[-1] - u[0]).sum() < 0.12 * u[0].sum()


def test_steady_flux_across_a_jump_in_the_coefficient_and_a_wall():
    m = model("""
        space x = 0 to 2 cells 40
        param right = 4
        compartment u
        init u = if x < 1 then 1 else 0
        u' = if x < 0.05 then 1 else if x > 1.95 then -1 else 0
        diffuse u with if x < 1 then 1 else right
    """)
    u, x = m.simulate([0, 30], initial={"u": 5})["u"][-1], m.coords["x"]
    assert u - u[0] == pytest.approx(-0.05 * (np.minimum(x, 1) + np.maximum(x - 1, 0) / 4 - x[0]))
    assert not m.simulate([0, 0.01], params={"right": 0}, initial={"u": 1 + (x < 1)})["u"][
        -1, 20:-1
    ].std()


def test_diffusion_that_grows_with_the_density_gives_barenblatts_solution():
    m = model("""
        space x = -8 to 8 cells 800
        compartment u
        init u = max(1 - x^2 / 6, 0)
        diffuse u with u
    """)
    exact = np.maximum(1 - m.coords["x"] ** 2 / 24, 0) / 2
    assert abs(m.simulate([1, 8])["u"][-1] - exact).max() < 2e-3


@pytest.mark.parametrize(
    ("axes", "most"),
    [
        ("space x = 0 to 1 cells 20000", 2e4),
        ("space x = 0 to 1 cells 200\nspace y = 0 to 1 cells 110", 4e4),
    ],
)
def test_a_fine_grid_takes_far_fewer_steps_than_stability_would(axes, most):
    """An explicit method with fixed stages would need 1e9 and 1.7e5 evaluations."""
    m = model(f"{axes}\ncompartment u\ninit u = 2 + cos(pi * x)\nu' = -u\ndiffuse u with 1")
    run = m.simulate([0, 0.1, 1])
    exact = np.exp(-0.1) * (2 + np.cos(np.pi * m.coords["x"]) * np.exp(-0.1 * np.pi**2))
    assert abs(run["u"][1].T - exact).max() < 3e-5 and run.stats["rhs_evaluations"] < most


def test_fast_reactions_are_stiff_on_a_grid_too():
    m = model("""
        space x = 0 to 1 cells 16
        compartment A, B
        init A = 1 + x
        A -> B @ 1e7 * A
        B -> A @ 3e7 * B
        B -> @ B
        diffuse A, B with 0.001
    """)
    run = m.simulate([0, 4])
    assert run["B"][-1].mean() == pytest.approx(1.5 / 4 * np.exp(-1), rel=1e-4)
    assert run.stats["rhs_evaluations"] < 1e5


@pytest.mark.parametrize("method", ["explicit", "auto", "stiff"])
def test_no_epidemic_starts_ahead_of_a_front_on_a_fine_grid(method):
    m = model("""
        space x = 0 to 250 cells 8000
        compartment u
        init u = exp(-x^2)
        u' = u * (1 - u)
        diffuse u with 1
    """)
    run = m.simulate(np.arange(0, 81, 4), method=method, rtol=1e-4)
    assert run["u"].min() >= 0 and run["u"][-1, -1] < 1e-45
    assert run.front_speed("u") == pytest.approx(2 - 1.5 / 60, rel=3e-3)  # Bramson's delay


@settings(max_examples=3)
@given(
    st.lists(
        st.tuples(st.sampled_from(EDGES), st.sampled_from([1, 3, 6, 7])), min_size=1, max_size=2
    ),
    st.sampled_from(["0.7", "1 + x", "0.2 + u[a] * w"]),
    st.sampled_from(["-0.6", "sin(5 * x + t)", "w - u[a]"]),
)
def test_jacobians_totals_and_signs_on_random_grids(axes, diffusion, velocity):
    lines = [
        f"space {n} = 0 to 2 cells {cells} {edge}"
        for n, (edge, cells) in zip("xy", axes, strict=False)
    ]
    m = model(
        "\n".join(lines)
        + f"""
kernel k({", ".join("zq"[: len(axes)])}) = exp(-(z - 0.3)^2 - {"q^2" if axes[1:] else 0})
index age = 1 to 2
compartment u[age], w
u[a] -> w @ u[a] * conv(k, w * u[a])
w -> u[1] @ w stages 2
diffuse u[a] with {diffusion}
diffuse w with 0.1
advect u[a] with {f"({velocity}, 0.4)" if axes[1:] else velocity}
"""
    )
    y = np.random.default_rng(1).uniform(0.1, 1, len(m.state_labels))
    expected = finite_differences(lambda z: slope(m, z, 0.5), y)
    assert m.jacobian(0.5, y, m.parameter_vector()) == pytest.approx(expected, abs=1e-6)
    if {edge for edge, _ in axes} <= {"closed", "periodic"}:
        assert abs(slope(m, y).sum()) < 1e-12
    y[::3] = 0
    assert (slope(m, y)[::3] >= 0).all()


@pytest.mark.parametrize("edge", ["closed", "periodic"])
@pytest.mark.parametrize("method", ["explicit", "stiff"])
def test_mass_is_conserved_and_scipy_agrees(edge, method):
    m = model(f"""
        space x = 0 to 10 cells 60 {edge}
        compartment S, I
        init S = 1, I = if x < 1 then 0.5 else 0
        S -> I @ S * I
        I -> S @ 0.3 * I
        diffuse S, I with 0.1 + x / 10
        advect I with cos(x + t)
    """)
    run = m.simulate(range(11), method=method, rtol=1e-8)
    assert (run["S"] + run["I"]).sum(axis=1) == pytest.approx(63, rel=1e-12)
    other = solve_ivp(
        m.rhs, (0, 10), m.initial_state(), args=(m.parameter_vector(),), rtol=1e-9, atol=1e-11
    )
    assert run["I"][-1] == pytest.approx(other.y[60:, -1], abs=2e-6)


def test_negative_diffusion_is_named_whenever_it_shows():
    text = "space x = 0 to 1 cells 9\nparam D = 1\ncompartment u\ninit u = x\ndiffuse u with {}"
    with pytest.raises(epidsl.ModelError, match="diffusion coefficient is negative"):
        model(text.format("-D"))
    with pytest.raises(ValueError, match=r"`diffuse u with D`.*negative \(-2\)"):
        model(text.format("D")).simulate([0, 1], params={"D": -2})
    with pytest.raises(ValueError, match="negative"):
        model(text.format("D - 2 * x")).simulate([0, 1])
    for method in ("auto", "stiff"):
        with pytest.raises(epidsl.SimulationError, match=r"negative.*at t = 1\."):
            model(text.format("D - t")).simulate([0, 2], method=method)
        with pytest.raises(epidsl.SimulationError, match="negative"):
            model(text.format("D\nat 1: D = -1")).simulate([0, 2], method=method)
