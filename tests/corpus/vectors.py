"""Diseases that pass through insects, snails or water."""

import numpy as np
from corpus.truth import (
    BACKWARD,
    FOLD,
    FORWARD,
    Truth,
    case,
    fixed_points,
    larger_root,
    positive,
)


@case("e", (1, 50), {6.6: FORWARD})
def cholera_reservoir(H=1e4, n=1e-4, a=1, K=1e6, r=0.2, nb=0.1, mb=0.43, e=10):
    def slope(S, I, B):
        infection = a * S * B / (K + B)
        return n * (H - S) - infection, infection - r * I, (nb - mb) * B + e * I

    r0 = a * H * e / (K * r * (mb - nb))
    B = n * K * (r0 - 1) / (a + n)
    I = (mb - nb) * B / e
    return Truth(r0, slope, [(H, 0, 0)], positive((H - r * I / n, I, B)))


@case("bW", (0, 1), {0.15005: FORWARD})
def cholera_two_routes(mu=5e-5, bW=0.4, bI=0.1, gamma=0.25, xi=0.05):
    def slope(s, i, w, r):
        infection = (bW * w + bI * i) * s
        return (
            mu - infection - mu * s,
            infection - (gamma + mu) * i,
            xi * (i - w),
            gamma * i - mu * r,
        )

    r0 = (bW + bI) / (gamma + mu)
    i = mu * (1 - 1 / r0) / (gamma + mu)
    return Truth(r0, slope, [(1, 0, 0, 0)], positive((1 / r0, i, i, gamma * i / mu)))


@case("xi", (1, 100), {3.7173411: FORWARD})
def cholera_hyperinfectious(
    N=1e4, b=1 / 1560, betaL=1.5, betaH=1.5, kL=1e6, gamma=1.4, xi=70, chi=33.6, deltaL=7 / 30
):
    kH = kL / 700

    def force(S, I, R, BH, BL):
        return betaL * BL / (kL + BL) + betaH * BH / (kH + BH)

    def slope(S, I, R, BH, BL):
        infection = force(S, I, R, BH, BL) * S
        return (
            b * (N - S) - infection,
            infection - (gamma + b) * I,
            gamma * I - b * R,
            xi * I - chi * BH,
            chi * BH - deltaL * BL,
        )

    def state_at(force):
        S = b * N / (force + b)
        I = force * S / (gamma + b)
        return S, I, gamma * I / b, xi * I / chi, xi * I / deltaL

    r0 = N * xi / (gamma + b) * (betaH / (kH * chi) + betaL / (kL * deltaL))
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, force))


@case("m", (0, 5), {0.088888889: FORWARD})
def malaria_shares(a=0.3, b=0.3, c=0.5, m=2, r=0.01, mu=0.12):
    def slope(x, y):
        return m * a * b * y * (1 - x) - r * x, a * c * x * (1 - y) - mu * y

    cycle = m * a**2 * b * c / (r * mu)
    x = (cycle - 1) / (cycle + a * c / mu)
    endemic = [(x, a * c * x / (a * c * x + mu))] if cycle > 1 else []
    return Truth(np.sqrt(cycle), slope, [(0, 0)], endemic)


@case("g", (0.05, 0.5), {0.22603555: FORWARD})
def malaria_latency(H=1e4, emergence=5000, a=0.25, b=0.2, c=0.5, r=0.01, g=0.1, tau=11):
    step = 3 / tau

    def force(Ih, Sv, E1, E2, E3, Iv):
        return a * b * Iv / H

    def slope(Ih, Sv, E1, E2, E3, Iv):
        infection = a * c * Sv * Ih / H
        return (
            a * b * Iv * (H - Ih) / H - r * Ih,
            emergence - infection - g * Sv,
            infection - (step + g) * E1,
            step * E1 - (step + g) * E2,
            step * E2 - (step + g) * E3,
            step * E3 - g * Iv,
        )

    def state_at(force):
        Ih = H * force / (force + r)
        Sv = emergence / (a * c * Ih / H + g)
        E = [a * c * Ih / H * Sv / (step + g) * survival**k for k in range(3)]
        return Ih, Sv, *E, step * E[2] / g

    def shown(Ih, Sv, E1, E2, E3, Iv):
        return H - Ih, Ih, Sv, E1 + E2 + E3, Iv

    survival = step / (step + g)
    r0 = np.sqrt(a**2 * b * c * emergence * survival**3 / (H * r * g**2))
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, force), shown)


@case("a", (0.02, 0.5), {0.11245092: FORWARD})
def malaria_immunity(
    Lambda=0.5,
    mu=5e-5,
    a=0.3,
    b=0.02,
    c=0.48,
    cR=0.048,
    nu=0.1,
    gamma=0.0035,
    delta=9e-5,
    rho=5.5e-4,
):
    A, muv, nuv = 4000, 0.1, 0.09

    def on_people(Sh, Eh, Ih, Rh, Sv, Ev, Iv):
        return a * b * Iv / (Sh + Eh + Ih + Rh)

    def on_vectors(Sh, Eh, Ih, Rh):
        return a * (c * Ih + cR * Rh) / (Sh + Eh + Ih + Rh)

    def slope(Sh, Eh, Ih, Rh, Sv, Ev, Iv):
        lh, lv = on_people(Sh, Eh, Ih, Rh, Sv, Ev, Iv), on_vectors(Sh, Eh, Ih, Rh)
        return (
            Lambda + rho * Rh - (lh + mu) * Sh,
            lh * Sh - (nu + mu) * Eh,
            nu * Eh - (gamma + delta + mu) * Ih,
            gamma * Ih - (rho + mu) * Rh,
            A - (lv + muv) * Sv,
            lv * Sv - (nuv + muv) * Ev,
            nuv * Ev - muv * Iv,
        )

    # The mean time that one human case spends in each class.
    E = 1 / (nu + mu)
    I = nu * E / (gamma + delta + mu)
    R = gamma * I / (rho + mu)

    def state_at(lh):
        Sh = Lambda / (mu + lh * (1 - rho * R))
        people = Sh, lh * Sh * E, lh * Sh * I, lh * Sh * R
        lv = on_vectors(*people)
        Sv = A / (lv + muv)
        Ev = lv * Sv / (nuv + muv)
        return *people, Sv, Ev, nuv * Ev / muv

    to_vectors = a * (c * I + cR * R) * A * mu / (muv * Lambda)
    r0 = np.sqrt(to_vectors * a * b * nuv / ((nuv + muv) * muv))
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, on_people))


@case("b", (0.1, 1), {0.31293436: FOLD, 0.41041138: BACKWARD})
def west_nile(
    PiM=250, muM=0.07, PiB=10, muB=0.001, dB=0.1, gamma=0.02, b=0.39, beta1=0.16, beta2=0.88
):
    def on_birds(Ms, Mi, Bs, Bi, Br):
        return b * beta2 * Mi / (Bs + Bi + Br)

    def slope(Ms, Mi, Bs, Bi, Br):
        mosquitoes, birds = b * beta1 * Ms * Bi / (Bs + Bi + Br), on_birds(Ms, Mi, Bs, Bi, Br) * Bs
        return (
            PiM - mosquitoes - muM * Ms,
            mosquitoes - muM * Mi,
            PiB - birds - muB * Bs,
            birds - (muB + dB + gamma) * Bi,
            gamma * Bi - muB * Br,
        )

    def state_at(force):
        Bs = PiB / (force + muB)
        Bi = force * Bs / (muB + dB + gamma)
        Br = gamma * Bi / muB
        on_mosquitoes = b * beta1 * Bi / (Bs + Bi + Br)
        Ms = PiM / (on_mosquitoes + muM)
        return Ms, on_mosquitoes * Ms / muM, Bs, Bi, Br

    r0 = b / muM * np.sqrt(beta1 * beta2 * PiM * muB / (PiB * (muB + dB + gamma)))
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, on_birds))


@case("A", (100, 1e4), {685.65936: FORWARD})
def dengue(
    NH=1e4, muH=4.57e-5, gammaH=0.1428, A=5000, muV=0.25, b=0.5, betaH=0.75, betaV=1, m=2000
):
    to_people, to_vectors = betaH * b / (NH + m), betaV * b / (NH + m)

    def slope(SH, IH, RH, SV, IV):
        return (
            muH * (NH - SH) - to_people * SH * IV,
            to_people * SH * IV - (muH + gammaH) * IH,
            gammaH * IH - muH * RH,
            A - to_vectors * SV * IH - muV * SV,
            to_vectors * SV * IH - muV * IV,
        )

    def state_at(force):
        SH = muH * NH / (force + muH)
        IH = force * SH / (muH + gammaH)
        SV = A / (to_vectors * IH + muV)
        return SH, IH, gammaH * IH / muH, SV, to_vectors * SV * IH / muV

    r0 = np.sqrt(to_people * NH * to_vectors * A / (muV**2 * (muH + gammaH)))
    endemic = fixed_points(state_at, lambda SH, IH, RH, SV, IV: to_people * IV)
    return Truth(r0, slope, [state_at(0)], endemic)


@case("a", (0, 1), {0.19367499: FORWARD})
def zika_sexual(N=1e5, mu=4e-5, gamma=0.2, kappa=0.05, a=0.5, b=0.4, c=0.5, M=2e5, g=0.1):
    def force(S, I, R, U, W):
        return (a * b * W + kappa * I) / N

    def slope(S, I, R, U, W):
        people, vectors = force(S, I, R, U, W) * S, a * c * U * I / N
        return (
            mu * (N - S) - people,
            people - (gamma + mu) * I,
            gamma * I - mu * R,
            g * (M - U) - vectors,
            vectors - g * W,
        )

    def state_at(force):
        S = mu * N / (force + mu)
        I = force * S / (gamma + mu)
        U = g * M / (a * c * I / N + g)
        return S, I, gamma * I / mu, U, a * c * U * I / (N * g)

    r0 = larger_root(kappa / (gamma + mu), a**2 * b * c * M / (N * g * (gamma + mu)))
    return Truth(r0, slope, [state_at(0)], fixed_points(state_at, force))


@case("c", (0, 0.02), {0.00030276233: FORWARD})
def sleeping_sickness(a=(0.075, 0.175), m=(17, 100), r=(1 / 70, 1 / 50), b=0.62, c=0.01, u=0.03):
    bites = b * np.multiply(a, m)

    def force(people, livestock, y):
        return c * (a[0] * people + a[1] * livestock)

    def slope(*state):
        *x, y = state
        hosts = (bites[h] * y * (1 - x[h]) - r[h] * x[h] for h in (0, 1))
        return *hosts, force(*state) * (1 - y) - u * y

    def state_at(force):
        y = force / (force + u)
        return *(bites[h] * y / (bites[h] * y + r[h]) for h in (0, 1)), y

    r0 = np.sqrt(c / u * np.sum(bites * a / r))
    return Truth(r0, slope, [(0, 0, 0)], fixed_points(state_at, force))


@case("snails", (1, 100), {11.25: FORWARD})
def schistosomiasis(alpha=2, snails=50, gamma=0.3, beta=4e-4, people=200, mu=6):
    def slope(W, y):
        return alpha * snails * y - gamma * W, beta * people * W * (1 - y) - mu * y

    # Worms arrive by a linear term, so the only new infections are of snails: no square root.
    r0 = alpha * snails * beta * people / (gamma * mu)
    y = 1 - 1 / r0
    return Truth(r0, slope, [(0, 0)], positive((alpha * snails * y / gamma, y)))


@case("A", (5, 200), {29.848469: FOLD})
def schistosomiasis_mating(A=100, gamma=0.3, B=0.08, mu=6, h=2):
    def slope(W, y):
        return A * y - gamma * W, B * W**2 / (h + W) * (1 - y) - mu * y

    burdens = np.roots([B, mu - B * A / gamma, mu * h])
    endemic = positive(*((W, gamma * W / A) for W in burdens if not W.imag))
    return Truth(0, slope, [(0, 0)], endemic)
