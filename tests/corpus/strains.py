"""Two strains, whose next-generation matrices are reducible."""

import numpy as np
from corpus.truth import (
    FORWARD,
    Truth,
    case,
    positive,
    roots,
)


@case("Lambda", (1, 100), {13.8125: FORWARD, 23.75: FORWARD})
def strains_exclusion(Lambda=50, mu=5e-4, b1=4e-6, b2=3e-6, g1=0.1, g2=0.14, a1=0.01, a2=0.002):
    out1, out2 = g1 + a1 + mu, g2 + a2 + mu

    def slope(S, I1, I2, R):
        return (
            Lambda - (b1 * I1 + b2 * I2 + mu) * S,
            (b1 * S - out1) * I1,
            (b2 * S - out2) * I2,
            g1 * I1 + g2 * I2 - mu * R,
        )

    S1, S2 = out1 / b1, out2 / b2
    I1, I2 = (Lambda - mu * S1) / out1, (Lambda - mu * S2) / out2
    first = [(S1, I1, 0, g1 * I1 / mu)] if I1 > 0 else []
    second = [(S2, 0, I2, g2 * I2 / mu)] if I2 > 0 else []
    return Truth(Lambda / (mu * min(S1, S2)), slope, [(Lambda / mu, 0, 0, 0)], first + second)


@case("k", (5, 300), {15: FORWARD, 50: FORWARD, 58.75: FORWARD, 195.83333: FORWARD})
def strains_superinfection(k=100, u=0.1, b1=1e-3, b2=1.2e-3, v1=0.05, v2=0.5, s=1.2):
    def slope(x, y1, y2):
        return (
            k - (u + b1 * y1 + b2 * y2) * x,
            (b1 * x - u - v1 - s * b2 * y2) * y1,
            (b2 * x - u - v2 + s * b2 * y1) * y2,
        )

    x1, x2 = (u + v1) / b1, (u + v2) / b2
    first = [(x1, (k / x1 - u) / b1, 0)] if k > u * x1 else []
    second = [(x2, 0, (k / x2 - u) / b2)] if k > u * x2 else []
    # Where both persist, the total force of infection does not depend on x.
    x = k / (u + b1 * (x2 - x1) / s)
    both = positive((x, (x2 - x) / s, b1 * (x - x1) / (s * b2)))
    return Truth(k / (u * min(x1, x2)), slope, [(k / u, 0, 0)], first + second + both)


@case("bs", (1e-6, 2e-5), {5.2e-6: FORWARD})
def strains_resistance(Lambda=2000, mu=0.02, bs=1.2e-5, br=2e-6, gamma=0.2, tau=0.3, q=0.05):
    def slope(S, Is, Ir, R):
        return (
            Lambda - (bs * Is + br * Ir + mu) * S,
            (bs * S - gamma - tau - mu) * Is,
            (br * S - gamma - mu) * Ir + q * tau * Is,
            (gamma + (1 - q) * tau) * Is + gamma * Ir - mu * R,
        )

    N, Ss, Sr = Lambda / mu, (gamma + tau + mu) / bs, (gamma + mu) / br
    Ir = mu * (N - Sr) / (gamma + mu)
    resistant = [(Sr, 0, Ir, N - Sr - Ir)] if Ir > 0 else []
    ratio = q * tau / (br * (Sr - Ss))
    Is = mu * (N / Ss - 1) / (bs + br * ratio)
    both = positive((Ss, Is, ratio * Is, N - Ss - Is - ratio * Is))
    return Truth(N / min(Ss, Sr), slope, [(N, 0, 0, 0)], resistant + both)


@case("gamma", (20, 200), {86.639998: FORWARD, 99.98: FORWARD, 129.98: FORWARD})
def strains_cross_immunity(mu=0.02, gamma=52, b1=130, b2=100, sigma=0.6):
    out = gamma + mu
    r1, r2 = b1 / out, b2 / out

    def slope(S, I1, I2, R1, R2, J1, J2, R):
        l1, l2 = b1 * (I1 + J1), b2 * (I2 + J2)
        return (
            mu - (l1 + l2 + mu) * S,
            l1 * S - out * I1,
            l2 * S - out * I2,
            gamma * I1 - (sigma * l2 + mu) * R1,
            gamma * I2 - (sigma * l1 + mu) * R2,
            sigma * l1 * R2 - out * J1,
            sigma * l2 * R1 - out * J2,
            gamma * (J1 + J2) - mu * R,
        )

    def state_at(l1, l2):
        S = mu / (l1 + l2 + mu)
        I1, I2 = l1 * S / out, l2 * S / out
        R1, R2 = gamma * I1 / (sigma * l2 + mu), gamma * I2 / (sigma * l1 + mu)
        J1, J2 = sigma * l1 * R2 / out, sigma * l2 * R1 / out
        return S, I1, I2, R1, R2, J1, J2, gamma * (J1 + J2) / mu

    def second_force(l1):
        """Its numerator and denominator, from r1 (S + sigma R2) = 1."""
        return mu + l1 - r1 * mu, r1 * mu * sigma * gamma / (out * (sigma * l1 + mu)) - 1

    def imbalance(l1):
        """Of r2 (S + sigma R1) = 1, cleared of fractions."""
        top, bottom = second_force(l1)
        leaving = sigma * top + mu * bottom
        gain = r2 * mu * bottom * (leaving + sigma * gamma / out * l1 * bottom)
        return gain - ((mu + l1) * bottom + top) * leaving

    first = [state_at(mu * (r1 - 1), 0)] if r1 > 1 else []
    second = [state_at(0, mu * (r2 - 1))] if r2 > 1 else []
    both = positive(*(state_at(l1, np.divide(*second_force(l1))) for l1 in roots(imbalance, b1)))
    return Truth(max(r1, r2), slope, [state_at(0, 0)], first + second + both)
