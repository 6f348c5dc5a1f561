"""What `epidsl analyze` finds. A part that has no answer gives its reason, and the rest goes on."""

from __future__ import annotations

import contextlib
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from epidsl.errors import AnalysisError

_FORMULA_SECONDS = 3.0
_LONGEST_FORMULA = 400


@dataclass
class Analysis:
    heading: str
    new_infections: tuple[str, ...]
    r0: float | None = None
    growth_rate: float | None = None
    formula: str | None = None
    equilibria: Any = None
    axes: tuple[str, ...] = ()
    waves: dict[tuple[int, ...], Any] = field(default_factory=dict)
    """By direction."""
    wave_formula: str | None = None
    reasons: dict[str, str] = field(default_factory=dict)

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        try:
            yield
        except AnalysisError as error:
            self.reasons[name] = str(error)


def analyse(module: ModuleType, params: dict[str, Any]) -> Analysis:
    spec = module._model.system.analysed.spec
    module.initial_state(params)  # a bad parameter is the caller's fault, and no missing answer
    found = Analysis(f"{spec.name}: {spec.title}" if spec.title else spec.name, spec.new_infections)
    with found.part("r0"):
        generation = module.next_generation(params)
        found.r0, found.growth_rate = generation.r0, generation.growth_rate
    if found.r0 is not None:
        with found.part("r0_formula"):
            found.formula = _formula(module, params, "r0", found.r0)
    with found.part("equilibria"):
        found.equilibria = module.equilibria(params)
    _add_waves(found, module, params)
    return found


def _add_waves(found: Analysis, module: ModuleType, params: dict[str, Any]) -> None:
    found.axes = tuple(module.coords)
    if not found.axes:
        found.reasons["waves"] = "the model has no space"
    forward = np.eye(len(found.axes), dtype=int)
    directions = [tuple((sign * row).tolist()) for row in forward for sign in (1, -1)]
    for direction in directions:
        with found.part("waves"):
            found.waves[direction] = module.wave_speed(params, direction=direction)
    if directions and directions[0] in found.waves:
        with found.part("wave_formula"):
            speed = found.waves[directions[0]].speed
            found.wave_formula = _formula(module, params, "wave_speed", speed)


def _formula(module: ModuleType, params: dict[str, Any], name: str, expected: float) -> str:
    formula = getattr(module._model.new_symbolic(_FORMULA_SECONDS), name)
    system = module._model.system.analysed
    spec, p = system.spec, system.parameters.vector(params or None)
    values = {
        label: value
        for parameter in spec.parameters.values()
        for label, value in zip(parameter.labels(), np.ravel(parameter.read(p)), strict=True)
    }
    number = formula.xreplace({s: values.get(s.name, s) for s in formula.free_symbols})
    if params and not (
        getattr(number, "is_number", True) and np.isclose(complex(number), expected, rtol=1e-7)
    ):
        raise AnalysisError("the closed form at the defaults does not hold at these values")
    text = str(formula).replace("**", "^")
    if len(text) > _LONGEST_FORMULA:
        raise AnalysisError(f"it is too long to print; see `symbolic.{name}`")
    return text


def as_json(found: Analysis) -> dict[str, Any]:
    equilibria = None
    if found.equilibria is not None:
        equilibria = [
            {
                "state": {name: np.asarray(value).tolist() for name, value in each.state.items()},
                "eigenvalues": [[value.real, value.imag] for value in each.eigenvalues.tolist()],
                "stable": each.stable,
                "disease_free": each.disease_free,
            }
            for each in found.equilibria
        ]
    waves = [
        {
            "direction": direction if len(direction) > 1 else direction[0],
            "speed": wave.speed,
            "decay": wave.decay if np.isfinite(wave.decay) else None,
        }
        for direction, wave in found.waves.items()
    ]
    return {
        "r0": found.r0,
        "r0_formula": found.formula,
        "growth_rate": found.growth_rate,
        "new_infections": found.new_infections,
        "equilibria": equilibria,
        "equilibria_complete": None if found.equilibria is None else found.equilibria.complete,
        "waves": waves or None,
        "wave_formula": found.wave_formula,
        "reasons": found.reasons,
    }


def as_text(found: Analysis) -> str:
    def reason(title: str, part: str) -> str:
        return textwrap.fill(f"{title}: {found.reasons[part]}", 100, subsequent_indent="  ")

    lines = [found.heading, ""]
    if found.new_infections:
        lines += ["New infections:", *(f"  {flow}" for flow in found.new_infections), ""]
    if found.r0 is None or found.growth_rate is None:
        lines.append(reason("No R0", "r0"))
    else:
        lines.append(f"R0 = {found.r0:.8g}")
        lines.append(
            f"   = {found.formula}" if found.formula else reason("No formula", "r0_formula")
        )
        if abs(found.r0 - 1) > 1e-9:
            change = "double" if found.growth_rate > 0 else "halve"
            time = np.log(2) / abs(found.growth_rate)
            lines.append(f"A few infected {change} every {time:.3g} units of time.")
    lines += [
        "",
        reason("No equilibria", "equilibria")
        if found.equilibria is None
        else repr(found.equilibria),
    ]
    if found.waves:
        lines += ["", "Minimal wave speeds, by linearising ahead of the front:"]
    for number, (direction, wave) in enumerate(found.waves.items()):
        way = "".join(
            "+-"[n < 0] + axis for n, axis in zip(direction, found.axes, strict=True) if n
        )
        formula = f" = {found.wave_formula}" if found.wave_formula and not number else ""
        lines.append(f"  towards {way}: {wave.speed:.8g}{formula}, with decay {wave.decay:.7g}")
    if found.axes and "waves" in found.reasons:
        lines += ["", reason("In the other directions" if found.waves else "Waves", "waves")]
    return "\n".join(lines)
