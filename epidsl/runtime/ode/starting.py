"""Where a run starts: from `init` at some time, or from the end of another run."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from epidsl.codes import Code
from epidsl.errors import warn_as
from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.mappings import Estimates
from epidsl.runtime.core.parameters import Given
from epidsl.runtime.core.spec import Spec
from epidsl.runtime.core.system import System


class EndOfRun(NamedTuple):
    """All that another run needs to go on from one."""

    system: System
    t: float
    y: np.ndarray
    p: np.ndarray
    given: Given
    """What no longer follows its formula, since the caller or an event set it."""
    first_p: np.ndarray
    first_given: Given
    """The same two before any event."""


class Continuable:
    """What `initial` can be, besides a state."""

    def _end(self) -> EndOfRun:
        raise NotImplementedError


def continued_parameters(
    system: System, end: EndOfRun, params: Values | None
) -> tuple[np.ndarray, Given]:
    """The earlier run's parameters still hold, but for those in `params`."""
    if end.system is not system and end.system.origin[1:4] != system.origin[1:4]:
        raise ValueError(
            "`initial` is a run of another model; give its last values by name, as in "
            '`initial={"S": run["S"][-1]}`'
        )
    if params is None:
        return end.p, end.given
    p, given = system.parameters.changed(end.p, end.given, params)
    system.parameters.warn_of_unread(params, p, also_given=end.given)
    for field in (system.spec.parameters[name] for name in system.spec.only_in_init):
        if field.name in given and not np.array_equal(field.stored(p), field.stored(end.p)):
            message = f"the value of `{field.name}` has no effect: only `init` reads it"
            hint = "a continued run starts from the last state; to change that, use an event"
            warn_as(Code.VALUE_HAS_NO_EFFECT, message, hint)
    for field in system.spec.event_targets:
        if field.buffer == "param" and field.name in end.first_given:
            now, then, first = (field.stored(each) for each in (p, end.p, end.first_p))
            if (now == first).all() and (now != then).any():
                message = f"`params` puts `{field.name}` back to what it was before an event set it"
                hint = "to keep the event's value, leave it out: a run's parameters carry on"
                warn_as(Code.EVENT_UNDONE, message, hint)
    return p, given


def first_time(spec: Spec) -> float | None:
    return float(Fraction(spec.time[0])) if spec.time else None


def checked_start(spec: Spec, start: object) -> float:
    time = arguments.numbers("`start`", arguments.with_dates("`start`", start, spec.start_date))
    if time.ndim:
        raise ValueError("`start` must be one time or date")
    return float(time)


def times_from(system: System, start: float, *, is_continued: bool) -> np.ndarray:
    """The model's own output times that are not before a start.

    A run that goes on from their end lasts as long again.
    """
    times = system.default_times
    if start <= times[0]:
        return times
    if start >= times[-1] and not is_continued:
        raise ValueError("`start` is not before the model's last time, so `times` must be given")
    later = times[times > start] if start < times[-1] else start + (times - times[0])[1:]
    return np.append(start, later)


def warn_of_moved_start(spec: Spec, first: float, params: Values | None) -> None:
    """For a run with no `start` and no `initial`, whose `init` holds at its `first` output time."""
    if isinstance(params, Estimates) and params.start != (first_time(spec) or 0.0):
        meant, whose, hint = (
            params.start,
            "the fit's start",
            "use `fit.simulate()`, or give `start`",
        )
        is_moved = first != meant
    else:
        meant, whose = first_time(spec) or 0.0, "the model's first time"
        hint = "give `start`: that time for later output from the same run, or this one to move it"
        is_moved = spec.time is not None and first > meant
    if is_moved:
        message = (
            f"`init` is taken to hold at the first output time, {spec.moment(first)}, and not at "
            f"{whose}, {spec.moment(meant)}"
        )
        warn_as(Code.START_MOVED, message, hint)
