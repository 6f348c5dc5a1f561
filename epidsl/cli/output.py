"""Writes results as CSV, as a picture or as JSON's numbers."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from epidsl.results import Fit, Run


def as_csv(run: Run) -> bytes:
    """Every heading starts with a name, so a spreadsheet takes none for a formula."""
    labels, table = run._flattened()
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    keys = [(name, values.tolist()) for name, values in run._keys().items()]
    if run.dates is not None:
        keys.append(("date", run._dates_of(run._keys()["t"]).astype(str).tolist()))
    names, columns = zip(*keys, strict=True)
    writer.writerow([*names, *labels])
    writer.writerows([*when, *row.tolist()] for *when, row in zip(*columns, table, strict=True))
    return text.getvalue().encode()


def expected_as_csv(fit: Fit) -> bytes:
    """These headings are the user's text, so one that would start a formula gets an apostrophe."""
    table = fit.expected.rename(columns=lambda name: re.sub(r"^(?=[-=+@\s])", "'", name))
    return str(table.to_csv(lineterminator="\n")).encode()


def as_picture(run: Run | Fit, path: Path) -> bytes:
    import matplotlib

    matplotlib.use("agg")
    figure, picture = run.plot().get_figure(root=True), io.BytesIO()
    assert figure is not None
    figure.savefig(picture, format=path.suffix[1:].lower() or "png", dpi=150)
    return picture.getvalue()


def as_numbers(values: ArrayLike) -> Any:
    """For JSON, which has no infinity: that is null."""
    return np.where(np.isfinite(values), np.array(values, object), np.array(None)).tolist()
