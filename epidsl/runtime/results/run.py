"""The result of a simulation."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.errors import AnalysisError, listing, unknown_name
from epidsl.runtime.core import arguments
from epidsl.runtime.core.spec import Field, Statement
from epidsl.runtime.display.tables import as_html, as_lines
from epidsl.runtime.ode.request import Request
from epidsl.runtime.ode.series import Series
from epidsl.runtime.ode.simulation import Result, integrate
from epidsl.runtime.ode.starting import Continuable, EndOfRun

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from epidsl.runtime.core.arguments import Names, Times

_MAX_ROWS_SHOWN = 20


class Run(Continuable):
    """A model's trajectory, as `simulate` returns it.

    `run["I"]` is a compartment, a let, an input or a parameter that an event changes, shaped
    (time, indices, space). Iterating gives the names of what `to_pandas` holds.

    Attributes:
        t: The output times.
        dates: The same as numpy dates, or None if the model has no dates.
        coords: Each index's levels, and the cell centres of each axis of space.
        stats: The method, and counts of steps, evaluations and events.
    """

    _MAX_COPIED = 20_000_000  # numbers; a larger series is a read-only view, to spare the memory

    def __init__(self, request: Request, result: Result) -> None:
        self._request, self._result = request, result
        self._series: dict[str, np.ndarray] = {}

    @cached_property
    def t(self) -> np.ndarray:
        """The output times."""
        return self._request.times.copy()

    @cached_property
    def dates(self) -> np.ndarray | None:
        """The output times as numpy dates, if the model has dates."""
        start, t = self._request.system.spec.start_date, self._request.times
        if start is None:
            return None
        unit, count = ("D", t) if (t == np.round(t)).all() else ("s", np.round(86400 * t))
        return np.asarray(np.datetime64(start) + count.astype(f"timedelta64[{unit}]"))

    @property
    def coords(self) -> dict[str, np.ndarray]:
        """Each index's levels, and the cell centres of each axis of space."""
        spec = self._request.system.spec
        levels = {name: np.array(levels) for name, levels in spec.indices.items()}
        return levels | {axis.name: axis.centres for axis in spec.space}

    @property
    def stats(self) -> dict[str, int | str]:
        """What the solver did. `method` is "stiff" if any step was."""
        solver = self._result.solver
        assert solver is not None
        return {
            "method": "stiff" if solver.counts.jacobians else "explicit",
            "steps": solver.counts.accepted,
            "rejected_steps": solver.counts.rejected,
            "rhs_evaluations": solver.counts.evaluations,
            "jacobian_evaluations": solver.counts.jacobians,
            "factorisations": solver.counts.factorisations,
            "events": self._result.firings,
        }

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._series:
            values = self._plain_column(name)
            values = self._values(self._field(name)) if values is None else values
            if values.size > self._MAX_COPIED:
                values.flags.writeable = False
            self._series[name] = values if values.size > self._MAX_COPIED else values.copy()
        return self._series[name]

    def _plain_column(self, name: str) -> np.ndarray | None:
        """The commonest look-up, which should cost less than a small run."""
        column = self._request.system.spec.plain_columns.get(name)
        if column is None or self._request.kept is not None:
            return None
        return self._result.table[:, column]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def incidence(self, label: str) -> np.ndarray:
        """What flowed under a label since the previous output time, such as new cases.

        Args:
            label: The label of one or more flows, as in `infection: S -> I @ ...`.

        Returns:
            An array with an axis for time, and one for each of the flow's index variables. At the
            first time it has what flowed since the start, which is 0 unless that was earlier.

        Raises:
            ValueError: If no flow has this label.

        Example:
            >>> run = epidsl.load("sir.epi").simulate([0, 500])
            >>> run.incidence("recovery").round()
            array([  0., 941.])
        """
        flow = arguments.look_up("flow label", label, self._request.system.spec.labelled_flows)
        if flow.name not in self._incidences:
            table = self._incidence(flow)
            self._incidences[flow.name] = table.reshape(*table.shape[:-1], *flow.shape)
        return self._incidences[flow.name]

    def rt(self, *, infected: Names | None = None) -> np.ndarray:
        """The effective reproduction number. For an SIR it is R0·S/N.

        It is the spectral radius of the next-generation matrix at the run's own state.

        Args:
            infected: The compartments of one strain, in place of all the declared infected.

        Returns:
            Its value at each output time.

        Raises:
            ValueError: If `infected` has an unknown name.
            AnalysisError: If the model has space, or a rate has no one per-capita form.

        Example:
            >>> run = epidsl.load("sir.epi").simulate([0, 1], initial={"S": 500, "R": 499})
            >>> print(f"{run.rt()[0]:.3f}")
            1.500
        """
        from epidsl.runtime.analysis.rt import along_run

        return along_run(self._request.system, self._stored.moments(), infected)

    def to_pandas(self) -> pandas.DataFrame:
        """The run as a table.

        Returns:
            A row for each time and cell, and a column for each level of each compartment and let.

        Raises:
            ImportError: If pandas is not installed.

        Example:
            >>> epidsl.load("sir.epi").simulate().to_pandas().columns.tolist()
            ['S', 'I', 'R']
        """
        import pandas

        labels, table = self._flattened()
        keys = self._keys()
        index = pandas.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
        frame = pandas.DataFrame(
            table, index if len(keys) > 1 else index.get_level_values(0), labels
        )
        if self.dates is not None:
            frame.insert(0, "date", self._dates_of(keys["t"]), allow_duplicates=True)
        return frame

    def to_xarray(self) -> xarray.Dataset:
        """The run as labelled arrays, which `to_netcdf` can store for good.

        Returns:
            A variable for each compartment and let. A repeated index gets a number: `age_2`.

        Raises:
            ImportError: If xarray is not installed.

        Example:
            >>> epidsl.load("sir.epi").simulate().to_xarray()["I"].sel(t=0).item()
            1.0
        """
        try:
            import xarray
        except ImportError:
            raise ImportError("to_xarray needs xarray: `pip install xarray`") from None

        variables, coords = {}, dict[str, Any](self._leading)
        if self.dates is not None and "date" not in (*self, *self.coords):
            coords["date"] = ("t", self.dates.astype("datetime64[s]"))
        for name, field in self._fields.items():
            dimensions = list(self._leading)
            for axis in field.axes:
                dimension, number = axis, 1
                while dimension in dimensions or (
                    number > 1 and dimension in (*self, *self.coords)
                ):
                    number += 1
                    dimension = f"{axis}_{number}"
                dimensions.append(dimension)
                coords[dimension] = self.coords[axis]
            variables[name] = (dimensions, self[name])
        return xarray.Dataset(variables, coords, {"model": self._request.system.spec.name})

    def front_speed(self, name: str, direction: ArrayLike = 1) -> float:
        """The speed of a simulated front, to compare with `wave_speed`.

        The front is the outermost place at half the last peak's height.

        Args:
            name: A compartment or a let. An indexed one is summed, and `"I[2]"` is one level.
            direction: 1 or -1 along the first axis, or a vector.

        Returns:
            Its speed over the second half of the output times.

        Raises:
            ValueError: If an argument is at fault.
            AnalysisError: If the model has no space, or there is no front, or it reaches an edge.

        Example:
            >>> run = epidsl.load("sir_diffusion.epi").simulate()
            >>> print(f"{run.front_speed('I'):.1f}")
            1.4
        """
        raise AnalysisError("the model has no space, and so no front; add a `space` line")

    def plot(
        self, *names: str, kind: str | None = None, t: Times | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw series over time or, in a model with space, over space.

        Args:
            *names: Compartments, lets, flows' labels or levels such as "I[2]"; by default
                the compartments.
            kind: With space: "profile" or "spacetime" on a line, "map" on a plane, or "total".
            t: The times of a profile or a map.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.

        Raises:
            ValueError: If a name is unknown, or `kind` or `t` does not suit the model.

        Example:
            >>> axes = epidsl.load("sir.epi").simulate().plot("S", "I")
            >>> len(axes.lines)
            2
        """
        from epidsl.runtime.display.plots import plot_series

        if kind not in (None, "total") or t is not None:
            raise ValueError("`kind` and `t` are for models with space")
        found = map(self._named_or_level, names or self._plotted)
        series = [(field.without_space, self._over_space(field, values)) for field, values in found]
        return plot_series(self._clock, series, self._title, ax)

    def plot_phase(self, x: str, y: str, *, ax: Axes | None = None) -> Axes:
        """Draw the trajectory in a phase plane: one series against another.

        Args:
            x: The series to draw across. An indexed one is summed, and `"I[2]"` is one level.
            y: The series to draw upwards.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The axes.

        Raises:
            ValueError: If a name is unknown.

        Example:
            >>> epidsl.load("sir.epi").simulate().plot_phase("S", "I").get_xlabel()
            'S'
        """
        from epidsl.runtime.display.plots import plot_path

        across, up = (self._over_space(*self._one_level(name)) for name in (x, y))
        return plot_path(across.T, up.T, (x, y), ax)

    def _end(self) -> EndOfRun:
        request, result = self._request, self._result
        if request.kept is not None:
            result = integrate(replace(request, kept=None), is_repeat=True)
        p, given = result.set_by_events or (request.p, request.given)
        t, y = float(request.times[-1]), result.table[-1].copy()
        return EndOfRun(request.system, t, y, p, given, request.p, request.given)

    @property
    def _plotted(self) -> tuple[str, ...]:
        compartments = self._request.system.spec.compartments
        return tuple(name for name in self if name in compartments) or tuple(self)

    @property
    def _clock(self) -> np.ndarray:
        return self.t if self.dates is None else self.dates

    @property
    def _title(self) -> str:
        return self._request.system.spec.title or self._request.system.spec.name

    def _named(self, name: str) -> tuple[Field, np.ndarray]:
        flow = self._request.system.spec.labelled_flows.get(name)
        return (flow, self.incidence(name)) if flow else (self._field(name), self[name])

    def _named_or_level(self, name: str) -> tuple[Field, np.ndarray]:
        if "[" not in name:
            return self._named(name)
        field, values = self._one_level(name)
        space = {axis.name: axis for axis in field.space}
        return Field(name, {"axes": tuple(space)}, space), values

    def _one_level(self, name: str) -> tuple[Field, np.ndarray]:
        """Without its indices, which are summed unless the name picks a level."""
        stem = name.partition("[")[0]
        (field, values), first = self._named(stem), len(self._leading)
        if stem != name:
            levels = values.reshape(*values.shape[:first], -1, *map(len, field.space))
            return field, levels.take(field.without_space.find(name), axis=first)
        axes = tuple(range(first, first + len(field.index_shape)))
        return field, values.sum(axis=axes) if axes else values

    def _over_space(self, field: Field, values: np.ndarray) -> np.ndarray:
        """A density's integral."""
        volume = math.prod(axis.width for axis in field.space)
        axes = tuple(range(-len(field.space), 0))
        return np.asarray(volume * values.sum(axis=axes)) if axes else values

    def __repr__(self) -> str:
        return "\n".join([self._heading(), *as_lines(self._summary())])

    def _repr_html_(self) -> str:
        return as_html(self._summary(), self._heading())

    def _heading(self) -> str:
        first, last = (
            (f"{t:g}" for t in self.t[[0, -1]]) if self.dates is None else self.dates[[0, -1]]
        )
        return (
            f"Run of {self._request.system.spec.name}: {len(self.t)} times from {first} to {last}"
        )

    def _summary(self) -> list[list[str]]:
        rows = [["", "first", "last", "peak", "at t"]]
        fields = [field for field in self._fields.values() if field.buffer == "state"]
        for field in fields[:_MAX_ROWS_SHOWN]:
            total = self._typical(self._over_space(*self._one_level(field.name)))
            values = total[0], total[-1], total.max(), self.t[total.argmax()]
            name = f"{field.name} (total)" if field.axes else field.name
            rows.append([name, *(f"{value:.6g}" for value in values)])
        return rows + [["…", "", "", "", ""]] * (len(fields) > _MAX_ROWS_SHOWN)

    def _flattened(self) -> tuple[list[str], np.ndarray]:
        fields = self._fields.values()
        labels = [label for field in fields for label in field.without_space.labels()]
        return labels, np.hstack(
            [np.empty((len(self._keys()["t"]), 0)), *map(self._columns, fields)]
        )

    def _keys(self) -> dict[str, np.ndarray]:
        """What tells the rows of a flat table apart."""
        axes = self._leading | {axis.name: axis.centres for axis in self._request.system.spec.space}
        grids = np.meshgrid(*axes.values(), indexing="ij")
        return {name: grid.ravel() for name, grid in zip(axes, grids, strict=True)}

    def _columns(self, field: Field) -> np.ndarray:
        cells, levels = (
            math.prod(map(len, self._request.system.spec.space)),
            field.without_space.size,
        )
        values = self._values(field).reshape(-1, levels, field.size // levels)
        spread = np.broadcast_to(values, (len(values), levels, cells))
        return spread.transpose(0, 2, 1).reshape(-1, levels)

    @property
    def _leading(self) -> dict[str, np.ndarray]:
        """The axes that come before a series's own."""
        return {"t": self.t}

    def _typical(self, totals: np.ndarray) -> np.ndarray:
        return totals

    def _incidence(self, flow: Statement) -> np.ndarray:
        return integrate(self._request, flow).table

    def _values(self, field: Field) -> np.ndarray:
        return self._stored(field)

    def _dates_of(self, t: np.ndarray) -> np.ndarray:
        return np.asarray(self._clock[np.searchsorted(self.t, t)])

    @cached_property
    def _incidences(self) -> dict[str, np.ndarray]:
        return {}

    @property
    def _fields(self) -> dict[str, Field]:
        spec, kept = self._request.system.spec, self._request.kept
        return spec.outputs if kept is None else kept

    def _field(self, name: str) -> Field:
        spec = self._request.system.spec
        fields = spec.series if self._request.kept is None else self._request.kept
        if field := fields.get(name) or fields.get(arguments.spelling(name)):
            return field
        if name in spec.labelled_flows:
            raise UnknownOutput(f"{name!r} is a flow; ask for incidence({name!r})")
        if name in spec.series:
            raise UnknownOutput(f"{name!r} was not among the `outputs`: {listing(fields)}")
        raise UnknownOutput(unknown_name("output", name, fields))

    @cached_property
    def _stored(self) -> Series:
        return Series(self._request, self._result)


class UnknownOutput(KeyError, ValueError):
    """A failed look-up, and also a bad argument."""

    def __str__(self) -> str:
        return str(self.args[0])
