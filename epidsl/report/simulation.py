"""The section with plots of a run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from epidsl.report import charts
from epidsl.report import formula as f
from epidsl.report.answers import Answers
from epidsl.report.charts import Curve, Scale
from epidsl.report.document import Block, Figure, note
from epidsl.report.written import Written
from epidsl.runtime.core.arguments import Values
from epidsl.runtime.core.spec import Spec

if TYPE_CHECKING:
    from epidsl.results import Run

_SECONDS = 60.0
"""With room to compile the solvers on a first use."""
_MAX_NUMBERS, _MAX_TIMES = 20_000_000, 100_000
_SMALL_PEAK = 0.25  # of the highest curve; infected that stay below it get a plot of their own


def section(written: Written, module: ModuleType, params: Values) -> Iterator[Block]:
    if written.model.time is None:
        yield note("There is no run: the model has no `time` line")
        return
    start, end, step = map(float, written.model.time)
    spec, attempt, figures = module._model.system.spec, Answers(module, params), list[Block]()
    max_times = min(_MAX_TIMES, max(3, _MAX_NUMBERS // spec.state_size))
    times = np.linspace(start, end, max_times) if (end - start) / step > max_times else None
    with attempt.part("run", _SECONDS):
        figures = list(_figures(written, spec, module.simulate(times, params=params)))
    yield from figures or [note(f"The simulation failed: {attempt.reasons['run']}")]


def _figures(written: Written, spec: Spec, run: Run) -> Iterator[Figure]:
    symbols, volume = written.symbols, np.prod([axis.width for axis in spec.space])
    time = Scale(run.t, symbols("t"), written.model.start_date)

    def totals(names: Iterable[str], factor: float | np.floating) -> list[Curve]:
        return [(symbols(n), factor * run[n].reshape(len(run.t), -1).sum(axis=1)) for n in names]

    every, infected = totals(spec.compartments, volume), totals(written.infected, volume)
    summed = ", summed over levels" * any(c.index_shape for c in spec.compartments.values())
    summed += f"{' and' if summed else ','} integrated over space" * bool(spec.space)
    yield Figure(charts.lines(time, every), [f"The compartments{summed}.", charts.omission(every)])
    if infected and _peak(infected) < _SMALL_PEAK * _peak(every):
        caption = f"The infected alone{summed}."
        yield Figure(charts.lines(time, infected), [caption, charts.omission(infected)])

    field = spec.compartments[(written.infected or list(spec.compartments))[-1]]
    symbol, values = symbols(field.name), run[field.name]
    if spec.space:
        density = values.sum(axis=tuple(range(1, 1 + len(field.index_shape))))
        axes = [Scale(axis.centres, symbols(axis.name)) for axis in spec.space]
        yield from _along(axes, time, symbol, density)
    elif 1 < field.size <= charts.MAX_CURVES:
        columns = zip(field.labels(), values.reshape(len(run.t), -1).T, strict=True)
        curves = [(symbols.labelled(label), series) for label, series in columns]
        yield Figure(charts.lines(time, curves), ["Each level of ", symbol, "."])
    elif len(field.axes) == 1 < field.size:
        levels, name = written.model.indices[field.axes[0]].levels, symbols(field.axes[0])
        if not isinstance(levels, range):
            levels, name = range(1, field.size + 1), f.row(name, f.words(", by position"))
        yield from _along([Scale(np.array(levels), name)], time, symbol, values)
    series = spec.inputs | {name: spec.lets[name] for name in spec.piecewise}
    if inputs := totals(series, 1):
        caption = "The inputs" + ", summed over levels" * any(i.axes for i in series.values())
        yield Figure(charts.lines(time, inputs), [f"{caption}.", charts.omission(inputs)])


def _peak(curves: list[Curve]) -> float:
    return max(float(abs(values).max()) for _, values in curves)


def _along(
    axes: list[Scale], time: Scale, symbol: f.Formula, density: np.ndarray
) -> Iterator[Figure]:
    """An axis is one of space, or a long index."""

    def moment(row: int) -> f.Formula:
        return f.relation(time.name, "=", f.number(time.values[row], 4))

    if len(axes) == 1:
        rows = dict.fromkeys(np.linspace(0, len(density) - 1, 5).round().astype(int)[1:])
        curves = [(moment(row), density[row]) for row in rows]
        yield Figure(charts.lines(axes[0], curves), ["Profiles of ", symbol, "."])
        caption = [symbol, " at all times.", charts.SHADES]
        yield Figure(charts.shades(axes[0], time, density), caption)
    else:
        for row in dict.fromkeys([len(density) // 2, len(density) - 1]):
            picture = charts.shades(axes[0], axes[1], density[row].T, is_map=True)
            yield Figure(picture, [symbol, " at ", moment(row), ".", charts.SHADES])
