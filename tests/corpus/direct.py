"""Diseases that pass from person to person, with several stages or outcomes of infection."""

import numpy as np
from corpus.truth import (
    BACKWARD,
    FOLD,
    FORWARD,
    Truth,
    case,
    fixed_points,
    positive,
    spectral_radius,
)


@case("beta", (2, 14), {7.8885666: FOLD, 9.186478: BACKWARD})
def tb_reinfection(Lambda=417, mu=0.0167, beta=8, k=0.005, r=2, d=0.1, p=0.4, sigma=0.9):
    def force(S, E, I, T):
        return beta * I / (S + E + I + T)

    def slope(S, E, I, T):
        f = force(S, E, I, T)
        return (
            Lambda - (f + mu) * S,
            f * (S + sigma * T) - (p * f + mu + k) * E,
            (p * f + k) * E - (mu + r + d) * I,
            r * I - (sigma * f + mu) * T,
        )

    def state_at(f):
        S = Lambda / (f + mu)
        active = (p * f + k) / (mu + r + d)  # for each latent case
        treated = r * active / (sigma * f + mu)
        E = f * S / (p * f + mu + k - sigma * f * treated)
        return S, E, active * E, treated * E

    r0 = beta * k / ((mu + k) * (mu + r + d))
    return Truth(r0, slope, [(Lambda / mu, 0, 0, 0)], fixed_points(state_at, force))


@case("beta", (0, 1e-4), {8.8388889e-6: FORWARD})
def tb_fast_slow(
    Pi=4400, mu=0.0222, beta=5e-5, p=0.05, v=0.00256, f=0.7, q=0.85, omega=0.005, muT=0.139, c=0.058
):
    leaving = mu + muT + c

    def slope(X, L, Ti, Tn, R):
        infection = beta * Ti * X
        return (
            Pi - infection - mu * X,
            (1 - p) * infection - (v + mu) * L,
            p * f * infection + q * v * L + omega * R - leaving * Ti,
            p * (1 - f) * infection + (1 - q) * v * L + omega * R - leaving * Tn,
            c * (Ti + Tn) - (2 * omega + mu) * R,
        )

    # The mean time that one infection spends in each class.
    L = (1 - p) / (v + mu)
    active = (p + v * L) / (leaving - 2 * omega * c / (2 * omega + mu))
    R = c * active / (2 * omega + mu)
    Ti = (p * f + q * v * L + omega * R) / leaving
    r0 = beta * Ti * Pi / mu

    def endemic():
        return Pi / (mu * r0), *(Pi * (1 - 1 / r0) * time for time in (L, Ti, active - Ti, R))

    return Truth(r0, slope, [(Pi / mu, 0, 0, 0, 0)], [endemic()] if r0 > 1 else [])


@case("c", (0.5, 10), {2.5788679: FORWARD})
def hiv_staged(Lambda=2000, mu=0.02, c=5, delta=0.5, beta=(0.5, 0.02, 0.15), gamma=(4, 0.125, 1)):
    def slope(S, I1, I2, I3, A):
        infection = c * S * np.dot(beta, [I1, I2, I3]) / (S + I1 + I2 + I3)
        return (
            Lambda - infection - mu * S,
            infection - (gamma[0] + mu) * I1,
            gamma[0] * I1 - (gamma[1] + mu) * I2,
            gamma[1] * I2 - (gamma[2] + mu) * I3,
            gamma[2] * I3 - delta * A,
        )

    times = np.cumprod([1, *gamma[:2]] / np.add(gamma, mu))
    r0 = c * np.dot(beta, times)
    force = (r0 - 1) / times.sum()
    S = Lambda / (force + mu)
    I = force * S * times
    endemic = [(S, *I, gamma[2] * I[2] / delta)] if r0 > 1 else []
    return Truth(r0, slope, [(Lambda / mu, 0, 0, 0, 0)], endemic)


@case("bF", (0, 2), {0.048790407: FORWARD}, closed=True)
def ebola_funerals(
    N=2e5, bI=0.084, bH=0.113, bF=1.093, alpha=1 / 7, theta=0.67, d1=0.8, d2=0.8, gf=1 / 2
):
    admitted, dying, recovering = theta / 5, (1 - theta) * d1 / 9.6, (1 - theta) * (1 - d1) / 10
    dying_in_hospital, discharged = d2 / 4.6, (1 - d2) / 5

    def slope(S, E, I, H, F):
        infection = S * (bI * I + bH * H + bF * F) / N
        return (
            -infection,
            infection - alpha * E,
            alpha * E - (admitted + dying + recovering) * I,
            admitted * I - (dying_in_hospital + discharged) * H,
            dying * I + dying_in_hospital * H - gf * F,
        )

    # The mean time that one case spends in each class.
    I = 1 / (admitted + dying + recovering)
    H = admitted * I / (dying_in_hospital + discharged)
    F = (dying * I + dying_in_hospital * H) / gf
    r0 = bI * I + bH * H + bF * F
    return Truth(r0, slope, [(N, 0, 0, 0, 0)], [], lambda *state: (*state, N - sum(state)))


@case("beta", (0.05, 1), {0.20833333: FORWARD}, closed=True)
def seair_closed(
    N=6e7, beta=0.5, sigma=1 / 3, p=0.6, rho=1 / 2, gamma=1 / 4, gammaA=1 / 6, eps=0.5
):
    def slope(S, E1, E2, P, A, I):
        infection = beta * S * (P + I + eps * A) / N
        return (
            -infection,
            infection - 2 * sigma * E1,
            2 * sigma * (E1 - E2),
            2 * sigma * p * E2 - rho * P,
            2 * sigma * (1 - p) * E2 - gammaA * A,
            rho * P - gamma * I,
        )

    def shown(S, E1, E2, P, A, I):
        return S, E1 + E2, P, A, I, 0, 0

    r0 = beta * (p / rho + p / gamma + (1 - p) * eps / gammaA)
    return Truth(r0, slope, [(N, 0, 0, 0, 0, 0)], [], shown)


@case("beta", (0.01, 0.4), {0.10823121: FORWARD})
def sars_quarantine(Pi=136, mu=3.4e-5, beta=0.2, eE=0.1, eQ=0.05, eJ=0.36, g1=0.1, g2=0.5):
    k1, k2, d1, d2, s1, s2 = 0.1, 0.125, 0.0079, 0.0068, 0.0337, 0.0386

    def slope(S, E, Q, I, J, R):
        infection = beta * S * (I + eE * E + eQ * Q + eJ * J) / (S + E + Q + I + J + R)
        return (
            Pi - infection - mu * S,
            infection - (g1 + k1 + mu) * E,
            g1 * E - (k2 + mu) * Q,
            k1 * E - (g2 + d1 + s1 + mu) * I,
            g2 * I + k2 * Q - (s2 + d2 + mu) * J,
            s1 * I + s2 * J - mu * R,
        )

    def shown(S, E, *others):
        return S, E, *others, np.inf if E else 0

    # The mean time that one case spends in each class.
    E = 1 / (g1 + k1 + mu)
    Q, I = g1 * E / (k2 + mu), k1 * E / (g2 + d1 + s1 + mu)
    J = (g2 * I + k2 * Q) / (s2 + d2 + mu)
    times = np.array([E, Q, I, J, (s1 * I + s2 * J) / mu])
    r0 = beta * (I + eE * E + eQ * Q + eJ * J)
    force = (r0 - 1) / times.sum()
    S = Pi / (force + mu)
    endemic = [(S, *(force * S * times))] if r0 > 1 else []
    return Truth(r0, slope, [(Pi / mu, 0, 0, 0, 0, 0)], endemic, shown)


@case("beta", (0.1, 2), {0.51434: FORWARD})
def vertical_transmission(b=0.02, beta=1.5, eps=4, gamma=0.5, p=0.1, q=0.4):
    def slope(S, E, I, R):
        infection = beta * I * S + p * b * E + q * b * I
        return (
            b - infection - b * S,
            infection - (eps + b) * E,
            eps * E - (gamma + b) * I,
            gamma * I - b * R,
        )

    # Infected births are linear terms of an equation, so they belong to V.
    r0 = beta * eps / ((eps + b - p * b) * (gamma + b) - q * b * eps)
    E = b * (1 - 1 / r0) / (eps + b)
    I = eps * E / (gamma + b)
    return Truth(r0, slope, [(1, 0, 0, 0)], positive((1 / r0, E, I, gamma * I / b)))


@case("delta", (0, 6), {0.61666667: FORWARD})
def herpes_relapse(Lambda=5000, mu=0.05, beta=2, gamma=26, delta=3):
    def slope(S, I, L):
        infection, quieting = beta * S * I / (S + I + L), gamma * I - delta * L
        return Lambda - infection - mu * S, infection - quieting - mu * I, quieting - mu * L

    N, shedding = Lambda / mu, (delta + mu) / (gamma + delta + mu)
    r0 = beta * shedding / mu
    infected = N * (1 - 1 / r0)
    endemic = N / r0, shedding * infected, (1 - shedding) * infected
    return Truth(r0, slope, [(N, 0, 0)], positive(endemic))


@case("beta", (0.1, 4), {1.7149144: FOLD, 1.9228157: BACKWARD})
def hepatitis_b_carriers(mu=1 / 70, beta=3, alpha=0.16, sigma=6, g1=4, g2=0.015, f=0.05, h=0.1):
    def force(x, e, y, c):
        return beta * (y + alpha * c)

    def chronic(force):
        return f + (1 - f) * force / (h + force)

    def slope(x, e, y, c):
        now = force(x, e, y, c)
        return (
            mu - (now + mu) * x,
            now * x - (sigma + mu) * e,
            sigma * e - (g1 + mu) * y,
            chronic(now) * g1 * y - (g2 + mu) * c,
        )

    def state_at(force):
        x = mu / (force + mu)
        e = force * x / (sigma + mu)
        y = sigma * e / (g1 + mu)
        return x, e, y, chronic(force) * g1 * y / (g2 + mu)

    # The term that feeds the carriers is not linear, so it counts as new infections.
    acute = beta * sigma / ((sigma + mu) * (g1 + mu))
    carriers = f * g1 * sigma / ((sigma + mu) * (g1 + mu))
    r0 = spectral_radius([[acute, beta * alpha / (g2 + mu)], [carriers, 0]])
    return Truth(r0, slope, [(1, 0, 0, 0)], fixed_points(state_at, force))


@case("beta", (0, 1e-6), {8.7051724e-8: FORWARD})
def typhoid_carriers(
    Lambda=10,
    mu=5e-5,
    beta=2e-7,
    eps=0.25,
    gamma=1 / 28,
    theta=0.03,
    alpha=3e-4,
    tau=2e-4,
    omega=5e-4,
):
    def slope(S, I, C, R):
        infection = beta * S * (I + eps * C)
        return (
            Lambda - infection - mu * S + omega * R,
            infection - (gamma + alpha + mu) * I,
            theta * gamma * I - (tau + mu) * C,
            (1 - theta) * gamma * I + tau * C - (omega + mu) * R,
        )

    # The mean time that one case spends in each class.
    I = 1 / (gamma + alpha + mu)
    C = theta * gamma * I / (tau + mu)
    R = ((1 - theta) * gamma * I + tau * C) / (omega + mu)
    r0 = beta * (I + eps * C) * Lambda / mu

    def endemic():
        incidence = Lambda * (1 - 1 / r0) / (1 - omega * R)
        return Lambda / (mu * r0), incidence * I, incidence * C, incidence * R

    return Truth(r0, slope, [(Lambda / mu, 0, 0, 0)], [endemic()] if r0 > 1 else [])
