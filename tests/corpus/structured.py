"""Populations in groups: by sex, activity, place, age or role."""

import numpy as np
from corpus.truth import (
    FORWARD,
    INFEASIBLE,
    Truth,
    case,
    fixed_points,
    larger_root,
    solve,
    spectral_radius,
)


@case("bf", (0.01, 1), {0.11266667: FORWARD})
def hiv_heterosexual(Lambda=1e4, mu=0.03, nu=0.1, bm=0.15, bf=0.4):
    def slope(Sm, Im, Sf, If):
        men, women = bm * Sm * If / (Sf + If), bf * Sf * Im / (Sm + Im)
        return (
            Lambda - men - mu * Sm,
            men - (mu + nu) * Im,
            Lambda - women - mu * Sf,
            women - (mu + nu) * If,
        )

    def one_sex(force):
        S = Lambda / (force + mu)
        return S, force * S / (mu + nu)

    def state_at(force_on_men):
        Sm, Im = one_sex(force_on_men)
        return Sm, Im, *one_sex(bf * Im / (Sm + Im))

    def shown(Sm, Im, Sf, If):
        return Sm, Im, Sf, If, np.inf if Im else 0

    endemic = fixed_points(state_at, lambda Sm, Im, Sf, If: bm * If / (Sf + If))
    return Truth(np.sqrt(bm * bf) / (mu + nu), slope, [state_at(0)], endemic, shown)


@case("gamma", (1, 20), {6.0610169: FORWARD})
def gonorrhoea_core(N=(2e4, 9.8e5), c=(30, 3), beta=0.8, gamma=5):
    def exposure(core, others):
        return (c[0] * core + c[1] * others) / np.dot(c, N)

    def slope(*I):
        return [beta * c[g] * exposure(*I) * (N[g] - I[g]) - gamma * I[g] for g in (0, 1)]

    def state_at(exposure):
        return [N[g] * exposure / (exposure + gamma / (beta * c[g])) for g in (0, 1)]

    def shown(*I):
        return *np.subtract(N, I), *I

    r0 = beta / gamma * np.dot(np.square(c), N) / np.dot(c, N)
    return Truth(r0, slope, [(0, 0)], fixed_points(state_at, exposure), shown)


@case("b1", (0.01, 0.5), {0.10875: FORWARD})
def two_patches(b1=0.3, b2=0.05, g1=0.1, g2=0.12, dS=0.02, dI=0.01):
    N = 1e4

    def gain(b, g, S, I):
        return b * S * I / (S + I) - g * I

    def shown(S1, I1, I2):
        return S1, I1, N - S1 - I1 - I2, I2

    def slope(*state):
        S1, I1, S2, I2 = shown(*state)
        return (
            dS * (S2 - S1) - gain(b1, g1, S1, I1),
            dI * (I2 - I1) + gain(b1, g1, S1, I1),
            dI * (I1 - I2) + gain(b2, g2, S2, I2),
        )

    # At rest dS S + dI I is the same in both patches. The rates are homogeneous, so take it as 1
    # and rescale. The equations for I are then cooperative and concave, with at most one root.
    def healthy(I):
        return (1 - dI * I) / dS

    def in_sink(I1):
        return solve(lambda I2: dI * (I1 - I2) + gain(b2, g2, healthy(I2), I2), 0, 1 / dI)

    def growth(I1):
        return (dI * (in_sink(I1) - I1) + gain(b1, g1, healthy(I1), I1)) / I1

    endemic = []
    if growth(1e-20) > 0:
        I1 = solve(growth, 1e-20, 1 / dI)
        I2 = in_sink(I1)
        endemic = [N * np.array([healthy(I1), I1, I2]) / (healthy(I1) + I1 + healthy(I2) + I2)]
    r0 = spectral_radius(np.diag([b1, b2]) @ np.linalg.inv([[g1 + dI, -dI], [-dI, g2 + dI]]))
    return Truth(r0, slope, [(N / 2, 0, 0)], endemic, shown)


@case("q", (0, 3e-5), {1.9683837e-6: FORWARD, 4.5955752e-6: INFEASIBLE})
def two_ages(births=7e4, ageing=1 / 15, mu=1 / 60, gamma=26, q=1e-5):
    mixing = q * np.array([[12, 1], [1, 1.5]])

    def slope(S1, S2, I1, I2, R1, R2):
        children, adults = mixing @ [I1, I2] * [S1, S2]
        return (
            births - children - ageing * S1,
            ageing * S1 - adults - mu * S2,
            children - (gamma + ageing) * I1,
            adults + ageing * I1 - (gamma + mu) * I2,
            gamma * I1 - ageing * R1,
            gamma * I2 + ageing * R1 - mu * R2,
        )

    def state_at(on_children):
        S1 = births / (on_children + ageing)
        I1 = on_children * S1 / (gamma + ageing)
        # The force f on adults solves f = outside + among f/(f + mu).
        outside = (mixing[1, 0] + mixing[1, 1] * ageing / (gamma + mu)) * I1
        among = mixing[1, 1] * ageing * S1 / (gamma + mu)
        on_adults = larger_root(outside + among - mu, outside * mu)
        S2 = ageing * S1 / (on_adults + mu)
        I2 = (on_adults * S2 + ageing * I1) / (gamma + mu)
        return S1, S2, I1, I2, gamma * I1 / ageing, gamma * (I1 + I2) / mu

    def on_children(S1, S2, I1, I2, R1, R2):
        return mixing[0, 0] * I1 + mixing[0, 1] * I2

    S = births / ageing, births / mu
    leaving = [[gamma + ageing, 0], [-ageing, gamma + mu]]
    r0 = spectral_radius(np.diag(S) @ mixing @ np.linalg.inv(leaving))
    return Truth(r0, slope, [(*S, 0, 0, 0, 0)], fixed_points(state_at, on_children))


@case("lambda", (0, 1), {0.16438356: FORWARD})
def network_sis(degrees=(1, 2, 4, 8, 16), P=(0.5, 0.25, 0.15, 0.07, 0.03), lambda_=0.3):
    def exposure(*rho):
        return np.multiply(degrees, P) @ np.array(rho) / np.dot(degrees, P)

    def slope(*rho):
        return [
            lambda_ * k * (1 - x) * exposure(*rho) - x for k, x in zip(degrees, rho, strict=True)
        ]

    def state_at(exposure):
        return [lambda_ * k * exposure / (1 + lambda_ * k * exposure) for k in degrees]

    r0 = lambda_ * np.dot(np.square(degrees), P) / np.dot(degrees, P)
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, exposure))


@case("hygiene", (0, 1), {0.73426871: FORWARD})
def hospital_ward(beds=20, staff=8, a=1.4, bp=0.06, bh=0.4, stay=12, mu=24, hygiene=0.2):
    to_patients, to_staff = a * bp * (1 - hygiene), a * bh

    def slope(Yp, Yh):
        return to_patients * (beds - Yp) * Yh - Yp / stay, to_staff * (staff - Yh) * Yp - mu * Yh

    def endemic():
        Yp = beds * (cycle - 1) / (cycle + to_staff * beds / mu)
        return Yp, staff * Yp / (Yp + mu / to_staff)

    cycle = to_patients * beds * stay * to_staff * staff / mu
    return Truth(np.sqrt(cycle), slope, [(0, 0)], [endemic()] if cycle > 1 else [])
