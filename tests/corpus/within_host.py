"""Viruses and parasites within one host."""

from corpus.truth import (
    FORWARD,
    HOPF,
    Truth,
    case,
    fixed_points,
    larger_root,
    positive,
)


@case("beta", (0, 0.01), {7.6666667e-9: FORWARD})  # in the first millionth of the range
def hiv_basic(lambda_=1e4, d=0.01, beta=2.4e-8, a=1, k=3000, u=23):
    def slope(x, y, v):
        return lambda_ - d * x - beta * x * v, beta * x * v - a * y, k * y - u * v

    def endemic():
        v = (r0 - 1) * d / beta
        return lambda_ / (d * r0), u * v / k, v

    r0 = beta * lambda_ * k / (a * d * u)
    return Truth(r0, slope, [(lambda_ / d, 0, 0)], [endemic()] if r0 > 1 else [])


@case("k", (1, 100), {7.5: FORWARD, 15: FORWARD})
def hiv_ctl(lambda_=10, d=0.01, beta=2e-4, a=0.5, k=50, u=3, p=1, c=0.02, b=0.2):
    def slope(x, y, v, z):
        infection = beta * x * v
        return (
            lambda_ - d * x - infection,
            infection - (a + p * z) * y,
            k * y - u * v,
            (c * y - b) * z,
        )

    r0 = beta * lambda_ * k / (a * d * u)
    v = (r0 - 1) * d / beta
    unchecked = [(lambda_ / (d * r0), u * v / k, v, 0)] if r0 > 1 else []
    v = k * b / (c * u)
    x = lambda_ / (d + beta * v)
    checked = positive((x, b / c, v, (beta * x * k / u - a) / p))
    return Truth(r0, slope, [(lambda_ / d, 0, 0, 0)], unchecked + checked)


@case("N", (0.1, 500), {0.59655629: FORWARD, 11.441862: HOPF})
def hiv_logistic(s=0.1, alpha=0.02, r=3, Tmax=1500, k=0.0027, delta=0.3, N=10, c=2.4):
    def slope(T, I, V):
        growth = s - alpha * T + r * T * (1 - (T + I) / Tmax)
        return growth - k * V * T, k * V * T - delta * I, N * delta * I - c * V

    healthy = larger_root((r - alpha) * Tmax / r, s * Tmax / r)
    T = c / (k * N)
    I = (s - alpha * T + r * T * (1 - T / Tmax)) / (delta + r * T / Tmax)
    return Truth(healthy / T, slope, [(healthy, 0, 0)], positive((T, I, N * delta * I / c)))


@case("k", (1e-6, 1e-4), {4.8653345e-6: FORWARD})
def hiv_latent_cells(s=10, d=0.01, k=2.4e-5, eta=0.02, a=0.003, dL=0.004, delta=0.24, c=2.4):
    def slope(T, L, I, V):
        infection = k * T * V
        return (
            s - d * T - infection,
            eta * infection - (a + dL) * L,
            (1 - eta) * infection + a * L - delta * I,
            500 * delta * I - c * V - infection,
        )

    productive = 1 - eta + eta * a / (a + dL)
    r0 = 500 * productive * k * s / (c * d + k * s)
    T = c / (k * (500 * productive - 1))
    infection = s - d * T
    endemic = T, eta * infection / (a + dL), productive * infection / delta, infection / (k * T)
    return Truth(r0, slope, [(s / d, 0, 0, 0)], positive(endemic))


@case("epsilon", (0, 1), {0.73435504: FORWARD})
def hepatitis_c_therapy(
    s=2.6e8, d=0.0026, beta=2.25e-11, delta=0.26, p=2.9, c=6, eta=0.1, epsilon=0.5
):
    entry, release = (1 - eta) * beta, (1 - epsilon) * p

    def slope(T, I, V):
        return s - d * T - entry * V * T, entry * V * T - delta * I, release * I - c * V

    def endemic():
        I = s * (1 - 1 / r0) / delta
        return s / (d * r0), I, release * I / c

    r0 = entry * release * s / (d * delta * c)
    return Truth(r0, slope, [(s / d, 0, 0)], [endemic()] if r0 > 1 else [])


@case("lambda", (1, 20), {3.125: FORWARD})
def virus_cell_to_cell(
    lambda_=10, d=0.02, b1=2.4e-5, b2=4e-4, m=1e-3, a=0.24, rho=0.01, k=120, u=2.4
):
    def force(x, y, v):
        return b1 * v / (1 + m * v) + b2 * y

    def slope(x, y, v):
        infection = force(x, y, v) * x
        return lambda_ - d * x - infection + rho * y, infection - (a + rho) * y, k * y - u * v

    def state_at(force):
        x = lambda_ / (d + force * a / (a + rho))
        y = force * x / (a + rho)
        return x, y, k * y / u

    r0 = lambda_ / d * (b1 * k / u + b2) / (a + rho)
    return Truth(r0, slope, [(lambda_ / d, 0, 0)], fixed_points(state_at, force))


@case("p", (1e-4, 0.1), {0.0021125: FORWARD}, closed=True)
def influenza_tiv(beta=3.2e-5, k=4, delta=5.2, p=0.046, c=5.2, T0=4e8):
    def slope(T, I1, I2, V):
        return -beta * T * V, beta * T * V - k * I1, k * I1 - delta * I2, p * I2 - c * V

    return Truth(beta * T0 * p / (delta * c), slope, [(T0, 0, 0, 0)], [])


@case("r", (2, 32), {11: FORWARD})
def malaria_blood_stage(Lambda=2e11, mu=1 / 120, beta=2e-13, alpha=0.5, r=16, d=48):
    def slope(x, y, m):
        entry = beta * x * m
        return Lambda - mu * x - entry, entry - alpha * y, r * alpha * y - d * m - entry

    r0 = r * beta * Lambda / (d * mu + beta * Lambda)
    x = d / (beta * (r - 1))
    entry = Lambda - mu * x
    return Truth(r0, slope, [(Lambda / mu, 0, 0)], positive((x, entry / alpha, entry / (beta * x))))
