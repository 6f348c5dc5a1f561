"""Incidence and treatment that are not in proportion to the cases."""

import numpy as np
from corpus.truth import (
    BACKWARD,
    CORNER,
    FOLD,
    FORWARD,
    HOPF,
    Truth,
    case,
    fixed_points,
    larger_root,
)


@case("beta", (0.001, 0.02), {0.0074990823: FOLD, 0.0077449712: HOPF, 0.012: BACKWARD})
def saturating_treatment(A=16, d=0.1, beta=0.01, k=0.01, mu=0.12, eps=0.2, r=1.5, alpha=0.5):
    def slope(S, I, R):
        infection, treated = beta * S * I / (1 + k * I), r * I / (1 + alpha * I)
        return (
            A - d * S - infection,
            infection - (d + mu + eps) * I - treated,
            mu * I + treated - d * R,
        )

    def state_at(I):
        return A / (d + beta * I / (1 + k * I)), I, (mu + r / (1 + alpha * I)) * I / d

    def cases(S, I, R):
        return beta * S * I / (1 + k * I) / (d + mu + eps + r / (1 + alpha * I))

    r0 = beta * A / (d * (d + mu + eps + r))
    return Truth(r0, slope, [(A / d, 0, 0)], fixed_points(state_at, cases))


@case(
    "beta",
    (2e-4, 2e-3),
    {0.00083333333: FOLD, 0.00083900227: HOPF, 0.0011: FORWARD, 0.0014102564: CORNER},
)
def treatment_capacity(A=100, d=0.1, beta=0.001, gamma=0.2, r=0.8, I0=20):
    def recovery(I):
        return gamma * I + r * np.where(np.real(I) < I0, I, I0)

    def slope(S, I, R):
        return A - (d + beta * I) * S, (beta * S - d) * I - recovery(I), recovery(I) - d * R

    # Above the capacity, I is a root of a quadratic.
    below = A / (d + gamma + r) - d / beta
    above = np.roots([(d + gamma) * beta, d * (d + gamma) + beta * (r * I0 - A), d * r * I0])
    cases = [below] * int(0 < below < I0) + [I.real for I in above if not I.imag and I.real > I0]
    endemic = [(A / (d + beta * I), I, recovery(I) / d) for I in cases]
    return Truth(beta * A / (d * (d + gamma + r)), slope, [(A / d, 0, 0)], endemic)


@case("beta", (11, 13), {11.365765: FOLD, 11.366179: HOPF, 11.55: BACKWARD})
def hospital_beds(A=20, d=0.1, nu=1, beta=11.5, mu0=10, mu1=10.45, b=0.01):
    def recovery(I):
        return mu0 + (mu1 - mu0) * b / (I + b)

    def slope(S, I, R):
        infection = beta * S * I / (S + I + R)
        return (
            A - d * S - infection,
            infection - (d + nu + recovery(I)) * I,
            recovery(I) * I - d * R,
        )

    def state_at(I):
        return (A - (d + nu + recovery(I)) * I) / d, I, recovery(I) * I / d

    def cases(S, I, R):
        return beta * S * I / (S + I + R) / (d + nu + recovery(I))

    endemic = fixed_points(state_at, cases, A / (d + nu + mu0))
    return Truth(beta / (d + nu + mu1), slope, [(A / d, 0, 0)], endemic)


@case("k", (0, 1e-5), {1.501e-6: FORWARD})
def nonmonotone_incidence(b=10, d=1e-4, k=4e-6, alpha=1e-5, mu=0.15, gamma=0.005):
    def slope(S, I, R):
        infection = k * S * I / (1 + alpha * I**2)
        return b - d * S - infection + gamma * R, infection - (d + mu) * I, mu * I - (d + gamma) * R

    def endemic():
        immune = mu / (d + gamma)
        I = larger_root(-k * (1 + immune) / (alpha * (d + mu)), (r0 - 1) / alpha)
        return b / d - (1 + immune) * I, I, immune * I

    r0 = k * b / (d * (d + mu))
    return Truth(r0, slope, [(b / d, 0, 0)], [endemic()] if r0 > 1 else [])


@case("k", (1e-5, 3e-4), {4.9080895e-5: FOLD, 7.2769751e-5: HOPF})
def quadratic_incidence(B=10, d=0.01, k=1e-4, alpha=1e-4, gamma=1, nu=0.1):
    def slope(S, I, R):
        infection = k * I**2 * S / (1 + alpha * I**2)
        return B - d * S - infection + nu * R, infection - (d + gamma) * I, gamma * I - (d + nu) * R

    immune = gamma / (d + nu)
    cases = np.roots([k * (1 + immune) + alpha * (d + gamma), -k * B / d, d + gamma])
    endemic = [(B / d - (1 + immune) * I, I, immune * I) for I in cases if not I.imag]
    return Truth(0, slope, [(B / d, 0, 0)], endemic)


@case("beta", (1e-9, 1e-7), {1.0012003e-8: FORWARD})
def media_coverage(Lambda=200, mu=4e-5, beta=5e-8, m=2e-3, c=0.1, gamma=0.05):
    def slope(S, E, I):
        infection = beta * np.exp(-m * I) * S * I
        return Lambda - infection - mu * S, infection - (c + mu) * E, c * E - (gamma + mu) * I

    def state_at(force):
        S = Lambda / (force + mu)
        E = force * S / (c + mu)
        return S, E, c * E / (gamma + mu)

    r0 = beta * Lambda * c / (mu * (c + mu) * (gamma + mu))
    endemic = fixed_points(state_at, lambda S, E, I: beta * np.exp(-m * I) * I)
    return Truth(r0, slope, [(Lambda / mu, 0, 0)], endemic)


@case("beta", (0.01, 1), {0.17: FORWARD})
def possum_tb(A=2, b=0.2, beta=0.5, k=0.06, alpha=1.5):
    def force(S, I):
        return k * np.log1p(beta * I / k)

    def slope(S, I):
        return A - (b + force(S, I)) * S, force(S, I) * S - (alpha + b) * I

    def state_at(force):
        S = A / (b + force)
        return S, force * S / (alpha + b)

    return Truth(beta * A / (b * (alpha + b)), slope, [(A / b, 0)], fixed_points(state_at, force))
