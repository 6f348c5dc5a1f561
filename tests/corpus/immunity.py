"""Vaccines, isolation, and immunity that is inherited, wanes or is boosted."""

from corpus.truth import (
    BACKWARD,
    FOLD,
    FORWARD,
    HOPF,
    Truth,
    case,
    fixed_points,
    positive,
)


@case("beta", (10, 1000), {52.030798: FORWARD})
def measles_maternal(N=5e7, mu=1 / 70, delta=2, beta=800, eps=45, gamma=52):
    def slope(M, S, E, I):
        infection = beta * S * I / N
        return (
            mu * (N - S) - (delta + mu) * M,
            delta * M - infection,
            infection - (eps + mu) * E,
            eps * E - (gamma + mu) * I,
        )

    r0 = beta * eps / ((eps + mu) * (gamma + mu))
    M = mu * N * (1 - 1 / r0) / (delta + mu)
    E = delta * M / (eps + mu)
    endemic = positive((M, N / r0, E, eps * E / (gamma + mu)))
    return Truth(r0, slope, [(0, N, 0, 0)], endemic, lambda *state: (*state, N - sum(state)))


@case("phi", (0, 0.01), {0.0004997441: FORWARD})
def sir_vaccination(Lambda=40, mu=4e-5, beta=5e-7, gamma=0.1, p=0.3, phi=2e-4, omega=1e-4):
    def slope(S, V, I, R):
        return (
            (1 - p) * Lambda - (phi + mu + beta * I) * S + omega * V,
            p * Lambda + phi * S - (omega + mu) * V,
            (beta * S - gamma - mu) * I,
            gamma * I - mu * R,
        )

    S0 = Lambda / mu * (omega + (1 - p) * mu) / (omega + mu + phi)
    S = (gamma + mu) / beta
    V = (p * Lambda + phi * S) / (omega + mu)
    I = (Lambda - mu * (S + V)) / (gamma + mu)
    return Truth(S0 / S, slope, [(S0, Lambda / mu - S0, 0, 0)], positive((S, V, I, gamma * I / mu)))


@case("beta", (0.1, 3), {0.81929236: FOLD, 1.6286677: BACKWARD})
def sis_leaky_vaccine(N=1e5, beta=1.2, gamma=0.3, mu=1e-4, phi=0.05, theta=0.002, sigma=0.15):
    def slope(S, I, V):
        force = beta * I / N
        return (
            mu * N - (force + mu + phi) * S + gamma * I + theta * V,
            force * (S + sigma * V) - (mu + gamma) * I,
            phi * S - (sigma * force + mu + theta) * V,
        )

    def state_at(force):
        V = phi / (sigma * force + mu + theta)  # for each susceptible
        I = force * (1 + sigma * V) / (mu + gamma)
        S = N / (1 + I + V)
        return S, I * S, V * S

    r0 = beta / (mu + gamma) * (mu + theta + sigma * phi) / (mu + theta + phi)
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, lambda S, I, V: beta * I / N))


@case("beta", (10, 600), {36.52: FORWARD, 57.529931: FORWARD, 59.7819: HOPF})
def vaccination_game(mu=0.02, beta=365, gamma=36.5, kappa=0.5, omega=5000):
    def slope(S, I, x):
        return (
            mu * (1 - x) - beta * S * I - mu * S,
            (beta * S - gamma - mu) * I,
            kappa * x * (1 - x) * (omega * I - 1),
        )

    r0 = beta / (gamma + mu)
    nobody_vaccinates = [(1 / r0, mu * (r0 - 1) / beta, 0)] if r0 > 1 else []
    some_do = positive((1 / r0, 1 / omega, 1 - (1 + beta / (omega * mu)) / r0))
    return Truth(r0, slope, [(1, 0, 0), (0, 0, 1)], nobody_vaccinates + some_do)


@case("beta", (0.1, 4), {0.50004: FORWARD, 0.5344093: HOPF})
def siqr(Lambda=40, mu=4e-5, beta=2, gamma=0.5, xi=0.03):
    def slope(S, I, Q, R):
        infection = beta * S * I / (S + I + R)
        return (
            Lambda - mu * S - infection,
            infection - (mu + gamma) * I,
            gamma * I - (mu + xi) * Q,
            xi * Q - mu * R,
        )

    r0 = beta / (mu + gamma)
    Q = gamma / (mu + xi)  # for each infectious case
    R = xi * Q / mu
    force = (r0 - 1) * (mu + gamma) / (1 + R)
    S = Lambda / (mu + force)
    I = force * S / (mu + gamma)
    return Truth(r0, slope, [(Lambda / mu, 0, 0, 0)], positive((S, I, Q * I, R * I)))


@case("beta", (0.05, 2), {0.25: FORWARD, 0.27318504: HOPF, 0.28900072: HOPF})
def sirs_stages(N=1e6, beta=1, gamma=0.25, omega=1 / 1460):
    def slope(I, R1, R2, R3):
        S = N - I - R1 - R2 - R3
        return (
            (beta * S / N - gamma) * I,
            gamma * I - 3 * omega * R1,
            3 * omega * (R1 - R2),
            3 * omega * (R2 - R3),
        )

    def shown(I, *R):
        return N - I - sum(R), I, sum(R)

    I = N * (1 - gamma / beta) / (1 + gamma / omega)
    R = gamma * I / (3 * omega)
    return Truth(beta / gamma, slope, [(0, 0, 0, 0)], positive((I, R, R, R)), shown)


@case("beta", (5, 400), {17.02: FORWARD, 23.674128: HOPF, 222.37638: HOPF})
def pertussis_boosting(mu=0.02, beta=260, gamma=17, kappa=0.1, nu=5):
    def slope(S, I, R, W):
        force = beta * I
        return (
            mu - (force + mu) * S + 2 * kappa * W,
            force * S - (gamma + mu) * I,
            gamma * I - (2 * kappa + mu) * R + nu * force * W,
            2 * kappa * R - (2 * kappa + mu + nu * force) * W,
        )

    def state_at(force):
        I = force / (gamma + mu)  # for each susceptible
        waning = 2 * kappa / (2 * kappa + mu + nu * force)
        R = gamma * I / (2 * kappa + mu - nu * force * waning)
        S = 1 / (1 + I + R + waning * R)
        return S, I * S, R * S, waning * R * S

    endemic = fixed_points(state_at, lambda S, I, R, W: beta * I)
    return Truth(beta / (gamma + mu), slope, [(1, 0, 0, 0)], endemic)
