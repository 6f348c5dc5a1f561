"""Plots of runs and of branches."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from numpy.typing import ArrayLike

from epidsl.errors import listing
from epidsl.runtime.core.spec import Field, Statement

_MARKERS = {"transcritical": "ks", "fold": "ko", "hopf": "k^"}
_MAX_PATHS = 100  # more would hide each other
MAX_COLOURS = 10  # matplotlib's repeat after that
_MAX_LEGEND_ROWS = 24  # about what fits the height of a figure
_DASHES = ("-", "--", ":", "-.")
_MAX_NAMES_ON_AXIS = 6


@dataclass
class _Memory:
    """What our earlier plots put on some axes."""

    names: list[str] = field(default_factory=list)
    """Those that the vertical label is made of."""
    keys: set[str] = field(default_factory=set)
    """The legend's entries that explain a style, and are no curve."""


_memories: WeakKeyDictionary[Axes, _Memory] = WeakKeyDictionary()


def _memory(ax: Axes) -> _Memory:
    return _memories.setdefault(ax, _Memory())


def prepared(ax: Axes | None, labels: tuple[str, str] = ("", "")) -> Axes:
    """The caller's axes or new ones, in the style that all plots share."""
    if ax is None:
        ax = plt.subplots(figsize=(8, 4.5), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    # Axes that are shared keep the labels that they have, and any that the caller gave them.
    ax.set_xlabel(ax.get_xlabel() or labels[0], parse_math=False)
    ax.set_ylabel(_shared_label(ax, labels[1]), parse_math=False)
    return ax


def _shared_label(ax: Axes, label: str) -> str:
    """Where our earlier plots drew other things, the label names those too."""
    earlier = _memory(ax).names
    if not ax.get_ylabel():
        earlier.clear()
    if ax.get_ylabel() != axis_label(earlier):
        return ax.get_ylabel()
    earlier += [name for name in label.split(", ") if name not in earlier]
    return axis_label(earlier)


def axis_label(names: Sequence[str]) -> str:
    return listing(dict.fromkeys(names), _MAX_NAMES_ON_AXIS)


def plot_path(x: np.ndarray, y: np.ndarray, labels: tuple[str, str], ax: Axes | None) -> Axes:
    """A trajectory in the phase plane, or one for each column."""
    ax = prepared(ax, labels)
    if x.ndim > 1:
        x, y = x[:, :_MAX_PATHS], y[:, :_MAX_PATHS]
    path, *others = ax.plot(x, y, alpha=0.3 if x.ndim > 1 else 1)
    colour = path.get_color()
    for other in others:
        other.set_color(colour)
    first, *_ = ax.plot(x[0], y[0], "o", color=colour, fillstyle="none", label="start")
    last, *_ = ax.plot(x[-1], y[-1], "o", color=colour, label="end")
    add_legend(ax, [path], ["trajectory"], keys={"start": first, "end": last})
    return ax


def plot_branches(
    curves: Sequence[tuple[np.ndarray, ArrayLike, np.ndarray]],
    marks: Sequence[tuple[str, float, float]],
    labels: tuple[str, str],
    ax: Axes | None,
) -> Axes:
    """`curves` are (values, heights, whether stable), and `marks` are (kind, value, height)."""
    ax, handles = prepared(ax, labels), {}
    for values, heights, stable in curves:
        for is_stable, members in itertools.groupby(range(len(values)), stable.__getitem__):
            part = list(members)
            style, label = ("C0-", "stable") if is_stable else ("C3--", "unstable")
            (handles[label],) = ax.plot(values[part], np.take(heights, part), style, label=label)
    for kind, value, height in marks:
        (handles[kind],) = ax.plot(value, height, _MARKERS[kind], label=kind)
    add_legend(ax, [], [], keys=handles)
    return ax


def plot_series(
    t: np.ndarray, series: Sequence[tuple[Field, np.ndarray]], title: str, ax: Axes | None
) -> Axes:
    """One name gets a colour for each level; several get a colour each. Many levels are summed."""
    names = [f"incidence of {f.name}" if isinstance(f, Statement) else f.name for f, _ in series]
    ax = prepared(ax, (time_label(t), axis_label(names)))
    max_levels = MAX_COLOURS if len(series) == 1 else len(_DASHES)
    handles, labels = [], []
    for own, values in series:
        lines = values.reshape(len(t), -1).T
        names = list(itertools.islice(own.labels(), max_levels))
        if own.size > max_levels:
            lines, names = lines.sum(axis=0, keepdims=True), [f"{own.name} (total)"]
        colour = None
        for number, (line, name) in enumerate(zip(lines, names, strict=True)):
            dash = "-" if len(series) == 1 else _DASHES[number]
            (handle,) = ax.plot(t, line, dash, color=colour, label=name)
            colour = None if len(series) == 1 else handle.get_color()
            handles.append(handle)
            labels.append(name)
    return finish_over_time(ax, t, title, handles, labels)


def plot_bands(
    t: np.ndarray, series: Sequence[tuple[str, np.ndarray]], title: str, ax: Axes | None
) -> Axes:
    """Each series is shaped (runs, times)."""
    ax, handles = prepared(ax, (time_label(t), axis_label([name for name, _ in series]))), []
    for name, values in series:
        quantiles = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
        handles += ax.plot(t, quantiles[2], label=name)
        for low, high in (quantiles[::4], quantiles[1::2]):
            ax.fill_between(t, low, high, color=handles[-1].get_color(), alpha=0.17, linewidth=0)
    return finish_over_time(ax, t, title, handles, [name for name, _ in series])


def time_label(t: np.ndarray) -> str:
    return "date" if t.dtype.kind == "M" else "t"


def finish_over_time(
    ax: Axes,
    t: np.ndarray,
    title: str,
    handles: Sequence[Artist],
    labels: Sequence[str],
    keys: Mapping[str, Artist] | None = None,
) -> Axes:
    """Add the ticks of dates, the title and the legend."""
    if t.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))  # type: ignore[no-untyped-call]
    ax.margins(x=0)
    add_title(ax, title)
    add_legend(ax, handles, labels, keys)
    return ax


def add_title(ax: Axes, title: str) -> None:
    ax.set_title(textwrap.fill(title, 80), parse_math=False, fontsize="medium")


def add_legend(
    ax: Axes,
    handles: Sequence[Artist],
    labels: Sequence[str],
    keys: Mapping[str, Artist] | None = None,
) -> None:
    """The curves that the axes already have stay in it, and a label that is taken gets a number.

    `keys` explain styles that all curves share, and are listed once.
    """
    memory, shared = _memory(ax), dict(keys or {})
    if earlier := ax.get_legend():
        pairs = zip(earlier.get_texts(), earlier.legend_handles, strict=True)
        shared |= {t.get_text(): h for t, h in pairs if h and t.get_text() in memory.keys}
    memory.keys = set(shared)
    entries = [
        (handle, label)
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        if handle not in handles and label not in shared
    ]
    for handle, label in zip(handles, labels, strict=True):
        taken = {label for _, label in entries}
        numbered = (f"{label} ({number})" for number in itertools.count(2))
        unique = next(each for each in itertools.chain([label], numbered) if each not in taken)
        handle.set_label(unique)
        entries.append((handle, unique))
    entries += [(handle, label) for label, handle in shared.items()]
    legend = ax.legend(
        *zip(*entries, strict=True),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
        ncols=1 + len(entries) // _MAX_LEGEND_ROWS,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)  # a level may be called "$5 to $10"
