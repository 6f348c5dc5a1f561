"""Plots of runs."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from epidsl.runtime.spec import Field

_DASHES = ("-", "--", ":", "-.")


def plot_series(
    t: np.ndarray, series: Sequence[tuple[Field, np.ndarray]], title: str, ax: Axes | None
) -> Axes:
    """One name gets a colour for each level; several get a colour each. Many levels are summed."""
    if ax is None:
        ax = plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
    most_levels = 10 if len(series) == 1 else len(_DASHES)
    handles, labels = [], []
    for field, values in series:
        lines = values.reshape(len(t), -1).T
        names = list(itertools.islice(field.labels(), most_levels))
        if field.size > most_levels:
            lines, names = lines.sum(axis=0, keepdims=True), [f"{field.name} (total)"]
        colour = None
        for number, (line, name) in enumerate(zip(lines, names, strict=True)):
            dash = "-" if len(series) == 1 else _DASHES[number]
            (handle,) = ax.plot(t, line, dash, color=colour, label=name)
            colour = None if len(series) == 1 else handle.get_color()
            handles.append(handle)
            labels.append(name)
    if t.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    else:
        ax.set_xlabel("t")
    ax.set_title(textwrap.fill(title, 80), parse_math=False, fontsize="medium")
    ax.margins(x=0)
    ax.spines[["top", "right"]].set_visible(False)
    legend = ax.legend(
        handles,
        labels,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        ncols=1 + len(labels) // 24,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a level may be called "$5 to $10"
    return ax
