"""Which terms of an equation are new infections, and to whom the infected are given back."""

import pytest
from numpy.testing import assert_allclose
from support import errors, model, unwarned

import epidsl

# At the disease-free state S = 3, V = 1/4 and P = 2.
HOSTS = """
    param b = 0.8, g = 0.1, mu = 0.05, p = 0.25, c = 0.01, K = 2
    compartment S, V, P, I
    infected I
    let N = S + V + I, net = b*S - g, rest = K - I - V
    S' = 3 - S - b*S*I
    V' = 0.25 - V
    P' = 2 - P
    I' = {}
"""


@pytest.mark.parametrize(
    ("right_side", "gain", "loss"),
    [
        ("(b*S*I - g*I) - mu*I", 2.4, 0.15),
        ("7*(b*S*I - g*I)", 7 * 2.4, 0.7),
        ("-(g*I - b*S*I)", 2.4, 0.1),
        ("I*(b*S/N - g) - mu*I", 2.4 / 3.25, 0.15),
        ("-I*(g + mu - b*S)", 2.4, 0.15),
        ("I*(S - 1)", 3, 1),
        ("I*(S - V)", 3, 0.25),
        ("net*I - mu*I", 2.4, 0.15),
        ("(-(g + mu) + (b - p)*P - b*I)*I", 1.1, 0.15),
        ("I*(p*mu + b*S - g - c*N)", 2.4, 0.1 + 0.0325 - 0.0125),
        ("b*S*I + I*(p*mu - g - c*N)", 2.4, 0.1 + 0.0325 - 0.0125),
        ("b*S*I + (-g - mu)*I", 2.4, 0.15),
        ("if K > 1 then b*S*I - g*I else -g*I", 2.4, 0.1),
        # A remainder is one factor.
        ("b*I*(1 - I) - g*I", 0.8, 0.1),
        ("-b*I*(I - 1) - g*I", 0.8, 0.1),
        ("b*(I - I^2) - g*I", 0.8, 0.1),
        ("I*(b*(1 - I) - g)", 0.8, 0.1),
        ("I*(b - g - b*I)", 0.8, 0.1),
        ("b*I - b*I^2 - b*I*V - g*I", 0.6, 0.1),
        ("b*I*(1 - p - I) - g*I", 0.6, 0.1),
        ("b*I*(1 - I - V + p*V) - g*I", 0.8 * 0.8125, 0.1),
        ("b*I*(N - I - V)/N - g*I", 2.4 / 3.25, 0.1),
        ("b*I*(P - I - p)/P - g*I", 0.7, 0.1),
        ("b*I*rest - g*I", 1.4, 0.1),
        ("b*S*I - g*I*(1 - V)", 2.4, 0.075),
        ("b*S*I - I*(g - c*N)", 2.4, 0.1 - 0.0325),
        ("b*I*(P/4 - I - V)/(P/4) - g*I", 0.4, 0.1),
        ("b*I*(S - p*V) - g*I", 2.4, 0.15),
        ("b*I*(S - p*I + V) - g*I", 2.6, 0.1),
        ("b*I - (b*I + g)*I + c*I^2", 0.8, 0.1),
        ("b*(1 - exp(-I)) - g*I", 0.8, 0.1),
        # The author's own marks win, inside brackets too.
        ("2*(new(b*S*I) + c*S*I - g*I)", 4.8, 0.14),
        ("I*(new(b) - g) - mu*I", 0.8, 0.15),
        ("new(I*(b*S - g)) - mu*I", 2.3, 0.05),
    ],
)
def test_brackets_are_distributed_and_remainders_stay_whole(right_side, gain, loss):
    m = unwarned(HOSTS.format(right_side))
    found = m.next_generation()
    assert_allclose([found.F.item(), found.V.item()], [gain, loss], rtol=1e-11)
    values = {m.symbolic.symbols[name]: value for name, value in m.parameters.items()}
    assert float(m.symbolic.r0.subs(values)) == pytest.approx(gain / loss)


def test_the_part_that_counts_is_named():
    assert "I' term I * b * S / N" in repr(
        unwarned(HOSTS.format("I*(b*S/N - g)")).next_generation()
    )


def test_a_mark_cannot_be_subtracted():
    assert [error.code for error in errors(HOSTS.format("S*I - (new(I) + I)"))] == ["E503"]


@pytest.mark.parametrize("progress", ["k*E + p*E*I", "E*(k + p*I)"])
def test_a_transfer_in_a_bracket_with_reinfection_stays_a_transfer(progress):
    m = model(f"""
        param k = 0.1, p = 2
        compartment S, E, I
        infected E, I
        S' = 1 - S - 6*S*I
        E' = 6*S*I - ({progress}) - 0.1*E
        I' = {progress} - I
    """)
    assert m.r0() == pytest.approx(3)


def test_a_sum_that_holds_infection_and_travel():
    m = model("""
        index town = 1 to 2
        compartment S[town], I[town]
        infected I
        init S = 1
        S[i]' = -S[i]*sum(I[j] for j in town)
        I[i]' = sum(S[i]*I[j] + 0.3*(I[j] - I[i]) for j in town) - 0.5*I[i]
    """)
    assert_allclose(m.next_generation().F, [[1, 1], [1, 1]])
    assert m.r0() == pytest.approx(4)


def test_a_loss_in_a_bracket_leaves_every_stage():
    m = model("""
        compartment S, I, R
        infected I
        init S = 1
        S' = -2*S*I
        I' = I*(2*S - 1)
        I -> R @ I  stages 2
    """)
    assert m.r0() == pytest.approx(2 * (1 / 3 + 2 / 9))


@pytest.mark.parametrize(
    ("lost", "gained"),
    [
        ("b*S*I/(N*(1 + a*I))", "b*S*I/(N + N*a*I)"),
        ("b*S*I/(1/a + I)/a/N", "I*b/N*S*(1 + a*I)^-1"),
        ("b*S*I/((1 + a*I)*(1 + I))/N", "b*S*I/(1 + a*I + I + a*I^2)/N"),
        ("b*S*I*exp(-a*I)/N", "b*S*I/exp(a*I)/N"),
    ],
)
@pytest.mark.parametrize("recovered", ["S' = g*I - {}\nR' = 0", "S' = -{}\nR' = g*I"])
def test_two_spellings_of_a_term_are_one_flow(lost, gained, recovered):
    m = model(
        "param b = 0.3, g = 0.1, a = 0.01, N = 100\ncompartment S, I, R\ninfected I\n"
        f"init S = 90, I = 10\n{recovered.format(lost)}\nI' = {gained} - g*I"
    )
    assert m.r0() == pytest.approx(3, rel=1e-12)


@pytest.mark.parametrize("name", "SEAIR")
@pytest.mark.parametrize("unit", ["1e-9", "1e9", "u"])
def test_a_closed_population_gets_its_infected_back_in_any_unit(name, unit):
    init = {"S": 900, "E": 50, "A": 30, "I": 20, "R": 0}
    sides = {
        "S": "-b*S*(I + A/2)",
        "E": "b*S*(I + A/2) - s*E",
        "A": "(1 - p)*s*E - g*A",
        "I": "p*s*E - g*I",
        "R": "g*(A + I)",
    }
    lines = [
        f"init {x} = {init[x]}{f'*{unit}' * (x == name)}\n{x}' = {f'{unit}*' * (x == name)}"
        f"({side.replace(name, f'({name}/{unit})')})"
        for x, side in sides.items()
    ]
    head = "param b = 4e-4, s = 0.2, g = 0.1, p = 0.6, u = 1\ncompartment S, E, A, I, R"
    m = unwarned("\n".join([head, "infected E, A, I", *lines]))
    assert m.r0({"u": 1e6}) == pytest.approx(4 * 0.8, rel=1e-12)
    values = {m.symbolic.symbols[name]: value for name, value in m.parameters.items()}
    assert float(m.symbolic.r0.subs(values)) == pytest.approx(3.2)


@pytest.mark.parametrize(
    "rest",
    [
        "T + V -> I @ k*T*V\nI -> 100 V @ d*I\nV -> @ c*V",
        "T + V -> I @ k*T*V\nI -> 100 V @ d*I\nV -> cleared @ c*V\ncompartment cleared",
        "T' = -k*T*V\nI' = k*T*V - d*I\nV' = 100*d*I - c*V - k*T*V",
    ],
)
def test_an_inoculum_of_virions_is_not_cells(rest):
    m = model(
        "param k = 1e-8, d = 1, c = 2\ncompartment T, I, V\ninfected I, V\n"
        f"init T = 1e6, V = 1e7\n{rest}"
    )
    assert m.r0() == pytest.approx(100 * 0.01 / 2.01, rel=1e-12)


@pytest.mark.parametrize(("fast", "slow"), [("q", "(1 - q)"), ("0.25", "0.75")])
def test_a_shared_infection_with_every_compartment_in_a_unit_of_its_own(fast, slow):
    m = unwarned(f"""
        param q = 0.25, b = 4e-4, s = 0.2, g = 0.1
        compartment S, E, I, R
        infected E, I
        init S = 900e-12, E = 60e3, I = 40e9
        let cases = b*(S*1e12)*(I/1e9)
        S' = -1e-12*cases
        E' = 1e3*{slow}*cases - s*E
        I' = 1e9*({fast}*cases + s*E/1e3) - g*I
        R' = g*I/1e9
    """)
    assert m.r0() == pytest.approx(4, rel=1e-12)


def test_hosts_are_given_back_by_their_weights():
    m = model("""
        compartment S, I, J
        infected I, J
        init S = 100, I = 5, J = 40
        3 S -> I @ S*I
        I -> 4 J @ I
        4 J -> 3 S @ J
    """)
    assert m.disease_free()["S"] == 100 + 3 * 5 + 3 * 40 / 4


def test_a_chain_of_levels_is_followed_back():
    m = model("""
        index k = 1 to 3
        compartment S, I[k]
        infected I
        init S = 90, I[3] = 10
        S' = -S*I[3]
        I[j]' = (if j == 1 then S*I[3] else 2*I[j - 1]) - 2*I[j]
    """)
    assert m.r0() == pytest.approx(50)


def test_a_conserved_total_makes_up_for_a_route_that_no_term_shows():
    m = model("""
        compartment S, E, I
        infected E, I
        init S = 90, I = 10
        S' = -0.01*S*I + 0.3*I + 0.01*E
        E' = 0.01*S*I - 0.21*E
        I' = 0.15*E + 0.05*E*(S + E + I)/(S + E + I) - 0.3*I
    """)
    assert m.disease_free()["S"] == pytest.approx(100, rel=1e-12)


def test_a_saturating_transfer_is_still_warned_of():
    with pytest.warns(epidsl.ModelWarning, match="W105"):
        model("compartment E, I\ninfected E, I\nE' = I*(1 - E) - E/(1 + I)\nI' = E/(1 + I) - I")


@pytest.mark.parametrize("gain", ["{0}*{1} - {0}*{1}*{2}", "{0}*({1} - {1}*{2})"])
def test_ross_multiplied_out(gain):
    m = model(f"""
        compartment i, v
        infected i, v
        init i = 0.2, v = 0.5
        i' = {gain.format(0.3, "v", "i")} - 0.05*i
        v' = {gain.format(0.1, "i", "v")} - 0.1*v
    """)
    assert m.r0() == pytest.approx(6**0.5)
    assert m.simulate([0]).rt()[0] == pytest.approx((6 * 0.8 * 0.5) ** 0.5)


def test_a_count_of_cases_that_a_rate_reads_is_no_source():
    counted = model("""
        compartment I, C
        infected I
        init I = 100, C = 100
        I' = (1000 - C)*I/2000 - 0.1*I
        C' = (1000 - C)*I/2000
    """)
    assert counted.disease_free()["C"] == 100
    wary = model("""
        compartment S, I, R, C
        infected I
        init S = 900, I = 100, C = 100
        S -> I + C @ S*I/2000/(1 + C/1000)
        I -> R @ 0.1*I
    """)
    assert wary.disease_free() == {"S": 1000, "I": 0, "R": 0, "C": 100}


def test_the_susceptible_may_be_implied_while_all_else_empties():
    m = model("""
        param b = 0.5, g = 0.1, w = 0.01
        compartment I, R
        infected I
        init I = 10, R = 300
        I' = b*I*(1000 - I - R)/1000 - g*I
        R' = g*I - w*R
    """)
    assert m.r0() == pytest.approx(5) and str(m.symbolic.r0) == "b/g"


@pytest.mark.parametrize("start", [10, 100, 500, 900, 1200])
def test_a_factor_that_is_zero_only_to_round_off(start):
    m = model(f"""
        compartment T, I, V
        infected I, V
        init T = {start}, V = 1
        T' = 10 + 0.1*T*(1 - (T + I)/1000) - 0.01*T - 1e-4*V*T
        I' = 1e-4*V*T + 0.1*I*(1 - (T + I)/1000) - 0.2*I
        V' = 10*I - 3*V
    """)
    assert m.r0() == pytest.approx(5 / 3)
