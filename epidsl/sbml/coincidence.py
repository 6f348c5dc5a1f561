"""Finds events whose outcome differs between SBML and the language if they fire together.

Here, all events that are due run in order before any condition is tested again. SBML tests them
after each one, and lets what that sets off, or calls off, jump the queue.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class Footprint:
    place: str
    sets: set[str]
    reads: set[str]
    watches: set[str]
    """What its trigger uses; time is `t`."""
    moment: Fraction | None = None
    """The one time at which it fires, if that is known."""
    priority: Fraction | None = None
    is_persistent: bool = True
    may_open: bool = False
    """Whether it may fire as the run starts."""


def may_coincide(a: Footprint, b: Footprint) -> bool:
    if a.moment is not None and b.moment is not None:
        return a.moment == b.moment
    if a.may_open and b.may_open:
        return True
    # A threshold on the state alone is not crossed at the very time of a timed event.
    return not any(x.moment is not None and "t" not in y.watches for x, y in ((a, b), (b, a)))


def require_no_race(events: Sequence[Footprint]) -> None:
    """`events` are in the order in which they run."""
    watchers = [c for c in events if any(c.watches & a.sets for a in events)]
    for a, b in itertools.combinations(events, 2):
        if may_coincide(a, b) and (reason := _race(a, b, watchers)):
            raise ValueError(
                f"simultaneous events are not supported where {reason} ({a.place}; {b.place})"
            )


def _race(a: Footprint, b: Footprint, watchers: Sequence[Footprint]) -> str:
    if a.priority is not None and a.priority == b.priority and not _commute(a, b):
        return "equal priorities leave their order to chance"
    if not b.is_persistent and a.sets & b.watches:
        return "one can call off another that is not persistent"
    for c in (c for c in watchers if a.sets & c.watches):
        if b.sets & c.watches:
            return "both change what one trigger tests"
        if c is a or c is b:
            continue
        is_urgent = c.priority is not None and b.priority is not None and c.priority >= b.priority
        if b.sets & c.reads or (is_urgent and not _commute(b, c)):
            return "one can set off a third, whose turn matters"
    return ""


def _commute(a: Footprint, b: Footprint) -> bool:
    return not (a.sets & (b.sets | b.reads) or b.sets & a.reads)
