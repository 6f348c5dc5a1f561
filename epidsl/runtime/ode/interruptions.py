"""Tells a solver where it must stop, and deals with each pause for an event."""

from __future__ import annotations

import numpy as np

from epidsl.runtime.jit.linker import address_of
from epidsl.runtime.ode.discontinuities import stops_between
from epidsl.runtime.ode.driver import Driver
from epidsl.runtime.ode.events import Epoch, Events
from epidsl.runtime.solvers.state import CONDITION_ROWS, HELD, Y


class Interruptions:
    def __init__(self, driver: Driver, *, with_events: bool) -> None:
        self._driver, self._times = driver, driver.request.times
        self.epochs: list[Epoch] = []
        self.events: Events | None = None
        self.find_stops()
        system, solver = driver.system, driver.solver
        if system.events and with_events:
            self.events = events = Events(driver.request, driver.p)
            self._conditions = np.zeros((CONDITION_ROWS, events.conditions))
            pause = events.begin(driver.row(Y), self._conditions[HELD])
            solver.events.condition_count = events.conditions
            solver.events.condition_work = address_of(self._conditions)
            solver.kernels.triggers = system.triggers.address if system.triggers else 0
            driver.pause_at(pause)

    def on_pause(self) -> None:
        driver, events = self._driver, self.events
        assert events is not None
        if events.fire(driver.t, driver.row(Y), self._conditions[HELD]):
            row = driver.solver.output.next_time
            if self.epochs and self.epochs[-1][0] == row:
                self.epochs.pop()
            self.epochs.append((row, driver.p[driver.system.spec.changeable]))
            self.find_stops()
        if events.first_negative and (fault := driver.solver.fault).first_negative < 0:
            fault.first_negative, fault.negative_time = events.first_negative
        driver.pause_at(events.next_time())

    def find_stops(self) -> None:
        """Call it again whenever a parameter changes."""
        driver, events = self._driver, self._driver.solver.events
        self._stops = stops_between(driver.system, driver.p, self._times[0], self._times[-1])
        events.stops, events.stop_count = address_of(self._stops), len(self._stops)
        events.next_stop = int(np.searchsorted(self._stops[:, 1], driver.t, "right"))
