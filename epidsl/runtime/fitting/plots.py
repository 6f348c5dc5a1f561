"""The plot of a fit."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epidsl.errors import unknown_name
from epidsl.runtime.display.plots import (
    MAX_COLOURS,
    axis_label,
    finish_over_time,
    prepared,
    time_label,
)
from epidsl.runtime.fitting.observations import Data


def plot_fit(
    data: Data, fitted: list[np.ndarray], names: Sequence[str], title: str, ax: Axes | None
) -> Axes:
    """`fitted` holds the arguments of each observation's distribution, at the estimates."""
    series = _chosen(data, names)
    if len(series) > MAX_COLOURS:
        title += f" (the first {MAX_COLOURS} of {len(series)} series)"
    clock, markers, labels = data.timeline.clock(data.timeline.times), list[Line2D](), []
    columns = [data.series[number].observation.name for _, number, _ in series]
    ax = prepared(ax, (time_label(clock), axis_label(columns)))
    for label, number, level in series[:MAX_COLOURS]:
        observed = data.series[number]
        own = np.flatnonzero(observed.levels == level)
        own = own[np.argsort(observed.t[own])]
        distribution, given = observed.observation.distribution, fitted[number][:, own]
        t, predicted = data.timeline.clock(observed.t[own]), distribution.frozen(given)
        (line,) = ax.plot(t, distribution.centre(given))
        colour = line.get_color()
        ax.fill_between(t, *predicted.interval(0.95), color=colour, alpha=0.2, linewidth=0)
        (dots,) = ax.plot(t, observed.values[own], "o", color=colour, markersize=3, clip_on=False)
        markers.append(dots)
        labels.append(label)
    shade = "0.4" if len(markers) != 1 else markers[0].get_color()
    keys: dict[str, Artist] = {"fit": Line2D([], [], color=shade)}
    keys["95% predictive band"] = Patch(color=shade, alpha=0.2, linewidth=0)
    return finish_over_time(ax, clock, title, markers, labels, keys)


def _chosen(data: Data, names: Sequence[str]) -> list[tuple[str, int, int]]:
    """Each series that has values: its label, the number of its observation, and its level."""
    known: dict[str, list[tuple[str, int, int]]] = {}
    for number, observed in enumerate(data.series):
        for level in np.unique(observed.levels).tolist():
            label = observed.observation.label(level)
            for key in {observed.observation.name, label}:
                known.setdefault(key, []).append((label, number, level))
    for name in names:
        if name not in known:
            raise ValueError(unknown_name("observed column", name, sorted(known)))
    return list(dict.fromkeys(each for name in names or known for each in known[name]))
