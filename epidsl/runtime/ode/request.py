"""What a deterministic run is asked for: a caller's options, and the checked request."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from epidsl.errors import unknown_name
from epidsl.runtime.core import arguments
from epidsl.runtime.core.arguments import Names, Times, Values
from epidsl.runtime.core.parameters import Given
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.core.states import start_of_run
from epidsl.runtime.core.system import System
from epidsl.runtime.ode import starting
from epidsl.runtime.ode.starting import Continuable

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

DEFAULT_RTOL = 1e-6

_METHODS = ("auto", "explicit", "stiff")
_MIN_RTOL = 1e-14  # a step's own round-off is not much less
_MIN_FORCED_STEPS, _MAX_FORCED_STEPS = 200, 10_000  # in a run whose rates vary smoothly in time


class RunOptions(NamedTuple):
    """A caller's arguments to `simulate`, not yet checked."""

    times: Times | None = None
    params: Values | None = None
    initial: Values | Continuable | None = None
    outputs: Names | None = None
    method: str = "auto"
    rtol: float = DEFAULT_RTOL
    atol: ArrayLike | None = None
    max_step: float | None = None
    start: object = None


@dataclass(slots=True, kw_only=True)
class Request:
    """An initial value problem, and how to solve it. A `Run` keeps it, to find incidence later."""

    system: System
    times: np.ndarray
    p: np.ndarray
    y0: np.ndarray
    given: Given = ()
    """The parameters that the caller set, which no longer follow others."""
    start: float | None = None
    """When `y0` holds, if that is before the first of `times`."""
    earlier_p: np.ndarray | None = None
    """For a run that goes on from another, the parameters that the other ended with."""
    kept: dict[str, Field] | None = None
    """The outputs, or None for the whole state."""
    method: str = "auto"
    rtol: float = DEFAULT_RTOL
    atol: np.ndarray | None = None
    max_step: float = math.inf

    def starting_from(self, p: np.ndarray, y0: np.ndarray) -> Request:
        """Written out, since `dataclasses.replace` would add a tenth to a small run."""
        return Request(
            system=self.system,
            times=self.times,
            p=p,
            y0=y0,
            given=self.given,
            start=self.start,
            earlier_p=self.earlier_p,
            kept=self.kept,
            method=self.method,
            rtol=self.rtol,
            atol=self.atol,
            max_step=self.max_step,
        )

    def from_start(self) -> Request:
        """The same run, with its start as one more output time."""
        if self.start is None:
            return self
        return replace(self, times=np.append(self.start, self.times), start=None)


def make_request(system: System, options: RunOptions) -> Request:
    params, initial = options.params, options.initial
    if isinstance(initial, Continuable):
        return _continued(system, options, initial._end())
    request = request_from(system, options, *start_of_run(system, params, initial))
    request.given = system.parameters.given_in(params)
    if options.start is None and initial is None:
        starting.warn_of_moved_start(system.spec, request.times[0], params)
    return request


def _continued(system: System, options: RunOptions, end: starting.EndOfRun) -> Request:
    """With a `start` of its own, the state is moved to that time, and events begin afresh."""
    p, given = starting.continued_parameters(system, end, options.params)
    start = end.t if options.start is None else starting.checked_start(system.spec, options.start)
    times = options.times
    if times is None:
        times = starting.times_from(system, start, is_continued=True)
    elif (
        options.start is None and arguments.checked_times(times, system.spec.start_date)[0] < start
    ):
        raise ValueError(
            f"`times` begin before the end of the run in `initial`, {system.spec.moment(start)}; "
            "begin them there or later, or move its last state to another time with `start`"
        )
    request = request_from(system, options._replace(times=times, start=start), p, end.y)
    request.given, request.earlier_p = given, end.p if start == end.t else None
    return request


def request_from(system: System, options: RunOptions, p: np.ndarray, y0: np.ndarray) -> Request:
    """With `p` and `y0` in place of the options `params` and `initial`."""
    method, max_step = options.method, options.max_step
    checked_times, start = _times_and_start(system, options)
    if method not in _METHODS:
        raise ValueError(unknown_name("method", method, _METHODS).replace("the model has", "use"))
    rtol = arguments.positive("rtol", options.rtol)
    if not _MIN_RTOL <= rtol < 1:
        raise ValueError(f"`rtol` must be at least {_MIN_RTOL:g} and less than 1")
    return Request(
        system=system,
        times=checked_times,
        p=p,
        y0=y0,
        start=start,
        kept=None if options.outputs is None else _kept_fields(system, options.outputs),
        method=method,
        rtol=rtol,
        atol=None if options.atol is None else _absolute_tolerance(options.atol, len(y0)),
        max_step=_longest_step(system, checked_times, start)
        if max_step is None
        else arguments.positive("max_step", max_step),
    )


def _times_and_start(system: System, options: RunOptions) -> tuple[np.ndarray, float | None]:
    spec, times = system.spec, options.times
    start = None if options.start is None else starting.checked_start(spec, options.start)
    if times is not None:
        checked = arguments.checked_times(times, spec.start_date)
    elif start is None:
        checked = system.default_times
    else:
        checked = starting.times_from(system, start, is_continued=False)
    if start is not None and start > checked[0]:
        raise ValueError(
            f"`times` begin at {spec.moment(checked[0])}, before the start at {spec.moment(start)}"
        )
    return checked, None if start == checked[0] else start


def _kept_fields(system: System, outputs: Names) -> dict[str, Field]:
    spec = system.spec
    known = {**spec.series, **spec.labelled_flows}
    fields = [
        arguments.look_up("output", name, known) for name in arguments.name_list("outputs", outputs)
    ]
    return {field.name: field for field in fields if not isinstance(field, Statement)}


def _absolute_tolerance(atol: ArrayLike, states: int) -> np.ndarray | None:
    values = arguments.numbers("`atol`", atol)
    if values.shape not in ((), (states,)) or (values < 0).any():
        raise ValueError("`atol` must be a number that is not negative, or one for each state")
    return values if values.any() else None


def _longest_step(system: System, times: np.ndarray, start: float | None) -> float:
    """A smooth pulse in a quiet stretch gives error control no warning, so it must be sampled."""
    if not system.spec.varies_between_switches or (len(times) < 2 and start is None):
        return math.inf
    times = times if start is None else np.append(start, times)
    span = times[-1] - times[0]
    return float(np.clip(np.diff(times).max(), span / _MAX_FORCED_STEPS, span / _MIN_FORCED_STEPS))
