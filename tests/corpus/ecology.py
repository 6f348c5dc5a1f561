"""Diseases of plants and animals, whose hosts have dynamics of their own."""

import numpy as np
from corpus.truth import (
    BACKWARD,
    FORWARD,
    HOPF,
    Truth,
    case,
    fixed_points,
    positive,
    roots,
)


@case("Lambda", (1, 40), {2.8723404: FORWARD})
def cassava_mosaic(r=0.05, K=0.5, h=0.003, a=0.003, k1=0.008, k2=0.008, Lambda=6, c=0.12):
    def slope(X, Y, U, V):
        return (
            (r * (1 - (X + Y) / K) - k1 * V - h) * X,
            k1 * X * V - (h + a) * Y,
            Lambda - (k2 * Y + c) * U,
            k2 * U * Y - c * V,
        )

    def state_at(Y):
        U = Lambda / (k2 * Y + c)
        V = k2 * U * Y / c
        return K * (1 - (k1 * V + h) / r) - Y, Y, U, V

    plants, flies = K * (1 - h / r), Lambda / c
    r0 = np.sqrt(k1 * plants * k2 * flies / (c * (h + a)))
    endemic = fixed_points(state_at, lambda X, Y, U, V: k1 * X * V / (h + a), K)
    return Truth(r0, slope, [(0, 0, flies, 0), (plants, 0, flies, 0)], endemic)


@case("K", (0.2, 20), {0.99615385: FORWARD, 8.5784367: HOPF})
def fox_rabies(a=1, b=0.5, K=2, beta=80, sigma=13, alpha=73):
    r = a - b

    def slope(X, H, Y):
        crowding = r * (X + H + Y) / K
        return (
            (r - crowding - beta * Y) * X,
            beta * X * Y - (sigma + b + crowding) * H,
            sigma * H - (alpha + b + crowding) * Y,
        )

    def state_at(Y):
        deaths = a - beta * Y  # for each fox, of natural causes
        H = (alpha + deaths) * Y / sigma
        return (sigma + deaths) * (alpha + deaths) / (beta * sigma), H, Y

    rabid = roots(lambda Y: K * (1 - beta * Y / r) - sum(state_at(Y)), r / beta)
    r0 = beta * K * sigma / ((sigma + a) * (alpha + a))
    return Truth(r0, slope, [(0, 0, 0), (K, 0, 0)], [state_at(Y) for Y in rabid])


@case("sigma", (1.1, 6), {1.37: FORWARD, 4.0688317: HOPF, 4.7: BACKWARD})
def allee_host(r=0.2, u=0.1, alpha=0.1, d=0.25, sigma=2.5):
    loss = alpha + d + r * u

    def slope(P, I):
        return r * (1 - P) * (P - u) * P - alpha * I, ((sigma - 1) * P - loss - sigma * I) * I

    sizes = np.roots([-r, r * (1 + u), -r * u - alpha * (1 - 1 / sigma), alpha * loss / sigma])
    endemic = positive(
        *((P, ((sigma - 1) * P - loss) / sigma) for P in sizes[sizes.imag == 0].real)
    )
    # The one term that is added and not linear is (sigma - 1) P I.
    return Truth((sigma - 1) / loss, slope, [(0, 0), (u, 0), (1, 0)], endemic)


@case("K", (20, 1000), {100: FORWARD, 172.41379: FORWARD, 573.18035: HOPF})
def infected_prey(r=0.5, K=400, lambda_=0.002, c=0.2, m=0.4, a=100, theta=0.5, d=0.06):
    def slope(S, I, P):
        eaten = m * I * P / (a + I)
        return (
            (r * (1 - (S + I) / K) - lambda_ * I) * S,
            (lambda_ * S - c) * I - eaten,
            theta * eaten - d * P,
        )

    S = c / lambda_
    without_predators = [(S, r * (K - S) / (r + lambda_ * K), 0)] if K > S else []
    I = a * d / (theta * m - d)
    S = K * (1 - lambda_ * I / r) - I
    with_them = positive((S, I, (lambda_ * S - c) * (a + I) / m))
    return Truth(lambda_ * K / c, slope, [(0, 0, 0), (K, 0, 0)], without_predators + with_them)


@case("K", (1e3, 1e6), {25950.224: FORWARD, 233127.5: HOPF})
def insect_pathogen(r=1, K=1e5, nu=1e-9, alpha=14, b=3.3, lambda_=2e6, mu=3):
    def slope(X, Y, W):
        return (
            (r * (1 - X / K) - nu * W) * X,
            nu * W * X - (alpha + b) * Y,
            lambda_ * Y - (mu + nu * (X + Y)) * W,
        )

    def state_at(W):
        X = K * (1 - nu * W / r)
        return X, nu * W * X / (alpha + b), W

    r0 = lambda_ * nu * K / ((alpha + b) * (mu + nu * K))
    endemic = fixed_points(state_at, lambda X, Y, W: lambda_ * Y / (mu + nu * (X + Y)), r / nu)
    return Truth(r0, slope, [(0, 0, 0), (K, 0, 0)], endemic)


@case("lambda", (1, 30), {4.506: FORWARD})
def macroparasite(A=500, b=0.5, alpha=0.002, mu=1, lambda_=11, H0=2000, k=0.8):
    def growth(H, burden):
        return lambda_ * H / (H0 + H) - (b + mu + alpha) - alpha * (k + 1) / k * burden

    def slope(H, P):
        return A - b * H - alpha * P, growth(H, P / H) * P

    def hosts(burden):
        return A / (b + alpha * burden)

    burdens = roots(lambda burden: growth(hosts(burden), burden), 1e6)
    r0 = lambda_ * A / ((b * H0 + A) * (b + mu + alpha))
    return Truth(r0, slope, [(A / b, 0)], [(hosts(each), each * hosts(each)) for each in burdens])
