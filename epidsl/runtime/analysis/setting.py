"""What every analysis starts from: a model, its parameters, a time, and who is infected."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from epidsl.codes import Code
from epidsl.errors import AnalysisError, unknown_name, warn_as
from epidsl.runtime import Pattern, arguments
from epidsl.runtime.kernel import Entries, Kernel
from epidsl.runtime.spec import Spec
from epidsl.runtime.system import System, system_of


@dataclass(frozen=True)
class Setting:
    system: System
    p: np.ndarray
    t: float
    infected: np.ndarray
    """A flag for each state."""

    def entries(self, kernel: Kernel | None, y: np.ndarray) -> Entries:
        return self.system.entries(kernel, self.t, y, self.p)

    def label(self, position: int) -> str:
        return self.system.spec.state_labels[position]


def make_setting(system: System, params: Any, infected: Any = None) -> Setting:
    p = system.parameters.vector(params)
    if infected is not None:
        system = _with_infected(system, infected)
    spec = system.spec
    if not spec.infected:
        raise AnalysisError(
            "the model does not say who is infected; add a line such as `infected E, I`, "
            "or pass `infected=`"
        )
    t = float(Fraction(spec.time[0])) if spec.time else 0.0
    if spec.uses_time:
        warn_as(
            Code.FROZEN_IN_TIME,
            f"the model depends on time, and is analysed frozen at {spec.moment(t)}",
            "for a seasonal model this is not the threshold over a whole period",
        )
    return Setting(system, p, t, spec.infected_mask())


def _with_infected(system: System, infected: Any) -> System:
    """F and V are generated code, so another choice of the infected is another module."""
    patterns = {_pattern(system.spec, name) for name in arguments.name_list("infected", infected)}
    if patterns == set(system.spec.infected):
        return system
    key = tuple(sorted(patterns, key=repr))
    variants = system.memo.setdefault("infected", {})
    if key not in variants:
        variants[key] = system_of(system.origin, key)
    variant: System = variants[key]
    return variant


def _pattern(spec: Spec, name: str) -> Pattern:
    """A whole compartment, or one level of it."""
    stem, bracket, _ = name.partition("[")
    field = arguments.look_up("compartment", stem, spec.compartments)
    stages = [f"#{len(field.axes)}"] * (field.stages > 1)
    if not bracket:
        return (field.name, *(f"#{axis}" for axis in range(len(field.axes))), *stages)
    wanted = name.replace('"', "").replace(" ", "")
    for offset, label in enumerate(field.labels()):
        if label.replace(" ", "") == wanted:
            return (field.name, *map(int, np.unravel_index(offset, field.shape)), *stages)
    raise ValueError(unknown_name("state", name, field.labels()))
