from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epidsl

MODELS = Path(__file__).parents[3] / "models"
LINE = "time 0 to 10\nspace x = -100 to 100 cells 256\n"
FISHER = f"""{LINE}
param r = 1, D = 1, K = 1, v = 0, push = 0, crowding = 0
compartment u
infected u
-> u @ r * u * (2 + push * u/K)
u -> @ r * u * (1 + u/K + push * (u/K)^2)
diffuse u with D * (1 + crowding * u)
advect u with v
"""
EXACT_SPEED = 5 / np.sqrt(6)


def bundled(name):
    return epidsl.load(MODELS / f"{name}.epi")


def exact_fisher(z):
    """Ablowitz and Zeppetella's."""
    return (1 + (np.sqrt(2) - 1) * np.exp(z / np.sqrt(6))) ** -2.0


def final_share(r0):
    return brentq(lambda s: np.log(s) + r0 * (1 - s), 1e-12, 1 / r0)


@settings(max_examples=5)
@given(*[st.integers(-8, 8)] * 3, st.sampled_from([0, -4, 3]))
def test_fisher_at_any_scale(r, D, K, wind):
    r, D, K = 10.0**r, 10.0**D, 10.0**K
    unit = np.sqrt(r * D)
    params = {"r": r, "D": D, "K": K, "v": wind * unit}
    wave = epidsl.loads(FISHER).wave_profile((EXACT_SPEED + wind) * unit, params)
    assert (np.diff(wave.z) > 0).all()
    assert wave["u"] / K == pytest.approx(exact_fisher(wave.z * np.sqrt(r / D)), abs=1e-5)


def test_diffusion_that_depends_on_the_state():
    wave = epidsl.loads(FISHER).wave_profile(None, {"crowding": 0.5})

    def slope(u, flux):
        return -2 - u * (1 - u) * (1 + u / 2) / flux

    start = [(1 - np.sqrt(2.5)) * 1e-7]
    flux = solve_ivp(slope, (1 - 1e-7, 1e-3), start, rtol=1e-10, atol=1e-14, dense_output=True).sol
    path = solve_ivp(lambda z, u: flux(u[0]) / (1 + u / 2), (0, 5), [0.5], rtol=1e-9, atol=1e-12)
    assert wave.speed == pytest.approx(2)
    assert np.interp(path.t, wave.z, wave["u"]) == pytest.approx(path.y[0], abs=1e-4)


def test_a_pushed_front_has_profiles_only_from_its_own_speed():
    model = epidsl.loads(FISHER)  # Hadeler and Rothe's: that speed is sqrt(2/push) + sqrt(push/2)
    for c, push in [(None, 8), (2.45, 8), (None, 2.1), (2.001, 2.2)]:
        with pytest.raises(epidsl.AnalysisError, match="pushed"):
            model.wave_profile(c, {"push": push})
    assert model.wave_profile(None, {"push": 1.95}).speed == pytest.approx(2)
    assert model.wave_profile(2.004, {"push": 2.2}).speed == 2.004
    assert model.wave_profile(2.6, {"push": 8})["u"][0] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("c", [None, 150])
def test_kendall_leaves_the_final_size_behind(c):
    wave = bundled("kendall").wave_profile(c)
    assert wave["S"][[0, -1]] == pytest.approx([2 * final_share(2.1), 2], abs=1e-5)
    assert wave["S"] + wave["I"] + wave["R"] == pytest.approx(2, abs=1e-5)
    # Everywhere, log(S/Sbar) = -conv(k, R)/rho.
    offsets, step = np.linspace(-40, 40, 16001, retstep=True)
    kernel = 10.5 * 0.614875 / 2 * np.exp(-0.614875 * abs(offsets)) * step
    for z in (-10, 0, 5):
        exposure = kernel @ np.interp(z - offsets, wave.z, wave["R"]) / 10
        assert np.interp(z, wave.z, wave["S"]) == pytest.approx(2 * np.exp(-exposure), abs=1e-4)


def test_a_plane_kernel_acts_through_its_marginal():
    rest = "compartment S, I\ninfected I\ninit S = 1\nI -> @ I\n"
    plane = epidsl.loads(
        f"{LINE}space y = -9 to 9 cells 8\nkernel k(a, b) = exp(-((a - 1)^2 + b^2)/2)/pi\n"
        f"{rest}S -> I @ S * conv(k, I)"
    ).wave_profile(direction=(3, 4))
    line = epidsl.loads(
        f"{LINE}kernel k(a) = exp(-(a - 0.6)^2/2)/sqrt(2*pi)\n{rest}S -> I @ S * conv(k, 2*I)"
    ).wave_profile()
    assert plane["S"][0] == pytest.approx(final_share(2), abs=1e-5)
    assert np.interp(line.z, plane.z, plane["S"]) == pytest.approx(line["S"], abs=1e-4)


def test_indices_and_stages():
    wave = epidsl.loads(f"""{LINE}
index age = 1 to 2
param share[age] = [0.25, 0.75]
kernel k(z) = if abs(z) < 1 then 1 else 0
compartment S[age], I[age], R[age]
infected I
init S[a] = share[a]
S[a] -> I[a] @ S[a] * sum(conv(k, I[b]) for b in age)
I[a] -> R[a] @ I[a] stages 3
""").wave_profile()
    assert wave["I"].shape == (len(wave.z), 2)
    assert wave["S"][0] == pytest.approx(final_share(2) * np.array([0.25, 0.75]), abs=1e-5)
    total = wave["I"].sum(axis=1)
    assert total[wave.z == 0] == pytest.approx(total.max() / 2, rel=1e-4)


def test_a_pulse_is_the_one_that_a_run_settles_to():
    """A tail that is flatter than the critical one sets the speed, which a run soon reaches."""
    model, decay = bundled("sir_diffusion"), 0.25
    x = model.coords["x"]
    start = 0.1 * np.exp(-decay * abs(x))
    run = model.simulate([0, 100], initial={"I": start}, rtol=1e-8, atol=1e-60)
    wave = model.wave_profile(decay + 0.5 / decay)
    infected = run["I"][-1]
    k = np.flatnonzero(infected > infected.max() / 2)[-1]
    z = x - np.interp(infected.max() / 2, infected[[k + 1, k]], x[[k + 1, k]])
    for name in "SI":
        expected = np.interp(z, wave.z, wave[name])[abs(z) < 60]
        assert run[name][-1][abs(z) < 60] == pytest.approx(expected, abs=1e-3 * expected.max())


@pytest.mark.parametrize(("v", "direction"), [(0, 1), (-5, 1), (-5, -1)])
def test_two_species_reach_their_endemic_state(v, direction):
    wave = bundled("two_species_wave").wave_profile(params={"v": v}, direction=direction)
    moving, local = wave["i_v"][0], wave["i_l"][0]
    assert (0.136 * moving + 0.106 * local) * (1 - moving) == pytest.approx(0.06 * moving, 1e-4)
    assert (0.064 * local + 0.52 * moving) * (1 - local) == pytest.approx(0.056 * local, 1e-4)
    assert np.diff(wave["i_v"]).max() < 1e-6


def test_dengue_has_a_front_of_disease_and_one_of_mosquitoes():
    model = bundled("dengue_wave")
    mosquitoes = (1 - 0.003 * 0.026 / 0.02) / (1 + 0.003 * 0.25 / 0.02)
    invasion = model.wave_profile(infected=["M_S", "A"], at={"S": 1})
    assert invasion["M_S"][0] == pytest.approx(mosquitoes, abs=1e-5)
    assert not invasion["I"].any()
    disease = model.wave_profile()
    assert disease["M_S"] + disease["M_I"] == pytest.approx(mosquitoes, abs=1e-5)
    r0_squared = 0.05 * 0.0375 * disease["M_S"][0] * disease["S"][0] / (0.003 * 0.01401)
    assert r0_squared == pytest.approx(1, abs=1e-3)


def test_what_has_no_profile_says_why():
    with pytest.raises(epidsl.AnalysisError, match=r"minimal speed is 1\.41421"):
        bundled("sir_diffusion").wave_profile(1.4)
    with pytest.raises(epidsl.AnalysisError, match="not steady: `M_S`"):
        bundled("dengue_wave").wave_profile(at={"M_S": 0.5, "A": 0.5, "S": 1})
    with pytest.raises(epidsl.AnalysisError, match="is negative"):
        epidsl.loads(
            FISHER.replace("compartment u", "compartment u, w\ndiffuse w with 1 - 2*u")
        ).wave_profile()
    for c in ([2, 3], "fast", np.nan):
        with pytest.raises(ValueError, match="`c`"):
            bundled("sir_diffusion").wave_profile(c)


def test_showing_a_profile():
    wave = bundled("sir_diffusion").wave_profile(1.4142135)
    assert "1.4142136" in repr(wave)
    ax = wave.plot()
    assert (ax.get_xlabel(), len(ax.lines)) == ("z", 2)
    assert len(wave.plot("I", ax=ax).lines) == 3
    with pytest.raises(ValueError, match="compartment"):
        wave["J"]
