"""Random epidemic models, and many ways of writing one and the same model."""

import random
import re
from dataclasses import dataclass, field, replace

INCIDENCES = ("{I}", "{I}/(1 + a*{I})", "{I}/(1 + (a*{I})^2)", "(1 - exp(-a*{I}))/a")


@dataclass(frozen=True)
class Move:
    """Its rate is `each * of`. An end may be None."""

    source: str | None
    target: str | None
    each: str
    of: str
    role: str = ""
    """What a flow must say, to be split as the terms of equations are."""


@dataclass
class Epidemic:
    params: dict
    init: dict
    infected: list
    hosts: list
    moves: list = field(default_factory=list)


def epidemic(seed):
    """Hosts, and a choice of latency, a reservoir, a vaccine, treatment, a second strain and more.

    R0 is proportional to `beta` where there is one strain.
    """
    rng = random.Random(seed)

    def rate(low, high):
        return float(f"{low * (high / low) ** rng.random():.3g}")

    def has(chance):
        return rng.random() < chance

    size = rng.choice([1, 1000, 1e6])
    m = Epidemic(
        {"gamma": rate(0.05, 0.5)}, {"S": 0.97 * size, "I": 0.02 * size}, ["I"], ["S", "I"]
    )

    def move(source, target, each, of=None, **params):
        m.params |= params
        m.moves.append(Move(source, target, each, of or source))

    def add(name, *, infected=False):
        m.hosts.append(name)
        m.infected += [name] * infected
        m.init[name] = 0.01 * size * has(0.5)

    is_standard, entry, infectious = has(0.5), "I", "I"
    m.params |= {"beta": rate(0.2, 2) / (1 if is_standard else size)}
    if has(0.4):
        add(entry := "E", infected=True)
        move("E", "I", "sigma", sigma=rate(0.05, 1))
    if has(0.25):
        m.infected.append("W")
        m.init["W"], infectious = 0, "(I + W)"
        m.moves.append(Move(None, "W", "xi", "I", role="as transfer"))
        move("W", None, "delta", xi=rate(0.01, 0.2), delta=rate(0.05, 1))
    if shape := rng.choice([0, 0, 0, 1, 1, 2, 3]):
        m.params["a"] = rate(2, 50) / size
    force = f"beta*{INCIDENCES[shape].format(I=infectious)}" + "/N" * is_standard
    if entry == "E" and has(0.4):
        move("S", "I", f"q*{force}", q=rate(0.05, 0.5))
        move("S", "E", f"(1 - q)*{force}")
    else:
        move("S", entry, force)
    births = rng.choice(["none", "constant", "constant", "balanced", "logistic"])
    if has(0.7):
        add("R")
        move("I", "R", "gamma")
        if has(0.4):
            move("R", "S", "omega", omega=rate(0.003, 0.1))
    else:
        move("I", "S", "gamma")
    if has(0.2):
        move("I", "S", "r/(1 + b*I)", r=rate(0.05, 1), b=rate(5, 500) / size)
    if has(0.25):
        add("V")
        move("S", "V", "phi", phi=rate(0.01, 0.3))
        move("V", "S", "theta", theta=rate(0.003, 0.05))
        move("V", entry, f"leak*{force}", leak=rate(0.02, 0.4))
    if has(0.15):
        add("C", infected=True)
        move("I", "C", "c", c=rate(0.003, 0.05))
        move("C", "S", "e", e=rate(0.003, 0.05))
    if has(0.25):
        add("J", infected=True)
        own = rate(0.1, 0.6) / size
        move("S", "J", "beta2*J", beta2=own)
        move("J", "S", "gamma2", gamma2=rate(0.05, 0.5))
        if has(0.5):
            if has(0.5):
                move("I", "J", "mutate", mutate=rate(0.001, 0.02))
            else:
                m.moves.append(Move("I", "J", "beta2*J/4", "I", role="as new"))
    if births != "none":
        m.params["mu"] = rate(1e-4, 0.03)
        inflow = {"constant": "mu*K", "balanced": "mu*N", "logistic": "3*mu*N"}[births]
        m.params |= {} if births == "balanced" else {"K": size}
        m.moves.append(Move(None, "S", inflow, "1"))
        for host in m.hosts:
            move(host, None, "mu*(1 + 2*N/K)" if births == "logistic" else "mu")
        if births != "balanced" and has(0.5):
            move("I", None, "d", d=rate(0.001, 0.03))
    return m


@dataclass(frozen=True)
class Writing:
    style: str = "flows"
    """Or "equations", "factored", "bracketed" or "negated"."""
    time_unit: float = 1
    units: tuple = ()
    """Pairs of a compartment and the factor by which its numbers grow."""
    tally: str | None = None
    order: int | None = None
    prefix: str = ""

    def name(self, name):
        return self.prefix + name


def writing(seed, m):
    rng = random.Random(seed)
    style = rng.choice(["flows", "equations", "factored", "factored", "bracketed", "negated"])
    scaled = rng.sample(list(m.init), rng.choice([0, 1, 1, 2]) * (style != "flows"))
    counted = rng.choice(m.moves)
    return Writing(
        style,
        rng.choice([1, 1, 365, 1 / 86400]),
        tuple((name, rng.choice([1e-12, 1e-9, 1e-3, 1e9, 1e10])) for name in scaled),
        rng.choice([None, f"{counted.each}*{counted.of}", "0.01*I"]),
        rng.choice([None, seed]),
        rng.choice(["", "z_"]),
    )


def written(m, how=Writing()):
    units, shuffle = dict(how.units), random.Random(how.order).shuffle
    names, moves = list(m.init), list(m.moves)
    if how.tally:
        names.append("D")
        moves.append(Move(None, "D", how.tally, "1"))
    if how.order is not None:
        shuffle(names)
        shuffle(moves)

    def in_units(text):
        return re.sub(
            r"\b[A-Z]\b", lambda x: f"({x[0]}/{units[x[0]]})" if x[0] in units else x[0], text
        )

    lines = [
        f"param {', '.join(f'{name} = {value!r}' for name, value in m.params.items())}",
        f"compartment {', '.join(names)}",
        f"infected {', '.join(m.infected)}",
        f"init {', '.join(f'{x} = {value!r}*{units.get(x, 1)}' for x, value in m.init.items())}",
        f"let N = {in_units(' + '.join(m.hosts))}",
    ]
    if how.style == "flows":
        lines += [_flow(move, how.time_unit) for move in moves]
    for name in names if how.style != "flows" else ():
        factors = [f for f in (how.time_unit, units.get(name, 1)) if f != 1]
        lines.append(f"{name}' = {in_units(_right_side(name, moves, factors, how.style))}")
    own = {*names, *m.params, "N"}
    return re.sub(
        r"\b[A-Za-z]\w*", lambda x: how.name(x[0]) if x[0] in own else x[0], "\n".join(lines)
    )


def _rate(move):
    return move.each if move.of == "1" else f"{move.each}*{move.of}"


def _flow(move, time_unit):
    rate = _rate(move) if time_unit == 1 else f"{time_unit!r}*{_rate(move)}"
    return f"{move.source or ''} -> {move.target or ''} @ {rate} {move.role}"


def _right_side(name, moves, factors, style):
    signed = [("+", move) for move in moves if move.target == name]
    signed += [("-", move) for move in moves if move.source == name]
    scale = "".join(f"{factor!r}*" for factor in factors)
    if style == "equations":
        return " ".join(f"{sign} {scale}{_rate(move)}" for sign, move in signed)
    if style == "negated":
        flipped = {"+": "-", "-": "+"}
        return f"-{scale}({' '.join(f'{flipped[sign]} {_rate(move)}' for sign, move in signed)})"
    inside, outside = [], []
    for sign, move in signed:
        # The compartment may be a factor of the force of infection too.
        found = re.fullmatch(rf"((?:\(1 - q\))?[^(]*)\*{name}(/.*|)", move.each)
        if found and move.of != name:
            move = replace(move, each=f"{found[1]}{found[2]}*{move.of}", of=name)
        is_inside = style == "factored" and move.of == name
        (inside if is_inside else outside).append(
            f"{sign} {move.each if is_inside else _rate(move)}"
        )
    outside += [f"+ {name}*({' '.join(inside)})"] * bool(inside)
    return f"{scale or '1*'}({' '.join(outside)})"


def in_two_patches(m, *, indexed):
    """The second patch has half the transmission, and the susceptible travel between the two."""
    head = f"param {', '.join(f'{name} = {value!r}' for name, value in m.params.items())}, m = 0.02"
    names = [*m.init, "N"]

    def patch(level, weight):
        def placed(text):
            text = re.sub(r"\bbeta\b", f"beta*{weight}", text)
            return re.sub(r"\b[A-Z]\b", lambda x: x[0] + level * (x[0] in names), text)

        sides = {name: _right_side(name, m.moves, [], "factored") for name in m.init}
        travel = (
            "sum(m*(S[j] - S[i]) for j in patch)" if indexed else "m*(S_1 + S_2 - 2*S" + level + ")"
        )
        return [
            placed(f"init {', '.join(f'{name} = {value!r}' for name, value in m.init.items())}"),
            placed(f"let N = {' + '.join(m.hosts)}"),
            *(placed(f"{x}' = {side}") + f" + {travel}" * (x == "S") for x, side in sides.items()),
        ]

    if indexed:
        declared = [f"{name}[patch]" for name in m.init]
        lines = ["index patch = 1 to 2", "param w[patch] = [1, 0.5]", *patch("[i]", "w[i]")]
        infected = m.infected
    else:
        declared, infected = (
            [f"{x}_{k}" for x in xs for k in (1, 2)] for xs in (m.init, m.infected)
        )
        lines = [*patch("_1", "1"), *patch("_2", "0.5")]
    heads = [head, f"compartment {', '.join(declared)}", f"infected {', '.join(infected)}"]
    return "\n".join([*heads, *lines])
