"""Plots of a run in space: profiles, space against time, and maps."""

from __future__ import annotations

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from epidsl.runtime.display.plots import add_legend, add_title, axis_label, prepared, time_label
from epidsl.runtime.space.axes import Axis


def plot_profiles(
    axis: Axis,
    curves: Sequence[tuple[str, np.ndarray]],
    title: str,
    ax: Axes | None,
    *,
    in_time: bool,
) -> Axes:
    """Curves that are one series at several times get ever darker."""
    ax = prepared(ax, (axis.name, axis_label([label.partition(", ")[0] for label, _ in curves])))
    shades = plt.get_cmap("viridis")(np.linspace(0.9, 0, len(curves)))
    handles = [
        ax.plot(axis.centres, values, color=shade if in_time else None, label=label)[0]
        for (label, values), shade in zip(curves, shades, strict=True)
    ]
    ax.margins(x=0)
    add_title(ax, title)
    add_legend(ax, handles, [label for label, _ in curves])
    return ax


def plot_image(
    across: Axis,
    up: Axis | np.ndarray,
    values: np.ndarray,
    labels: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """`values` is shaped (up, across), where up is the second axis or time."""
    name, title = labels
    if isinstance(up, Axis):
        ax = prepared(ax, (across.name, up.name))
        extent = (across.start, across.end, up.start, up.end)
        is_slender = not 0.2 < (up.end - up.start) / (across.end - across.start) < 5
        image = ax.imshow(
            values, origin="lower", extent=extent, aspect="auto" if is_slender else "equal"
        )
        ax.figure.colorbar(image, ax=ax).set_label(name, parse_math=False)
    else:
        ax = prepared(ax, (across.name, time_label(up)))
        mesh = ax.pcolormesh(across.centres, up, values, shading="nearest", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax).set_label(name, parse_math=False)
    add_title(ax, title)
    return ax
