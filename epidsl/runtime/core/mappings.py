"""Dicts that callers pass back to us, and that know more than their keys show."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, Self

import numpy as np


class AnnotatedDict(dict[str, Any]):
    """Its attributes survive `.copy()` and `|`, which would otherwise give a plain dict."""

    def copy(self) -> Self:
        return copy.copy(self)

    def __or__(self, other: Mapping[str, Any]) -> Self:  # type: ignore[override]
        if not isinstance(other, dict):
            return NotImplemented
        merged = self.copy()
        merged.update(other)
        return merged

    def __ror__(self, other: Mapping[str, Any]) -> Self:  # type: ignore[override]
        if not isinstance(other, dict):
            return NotImplemented
        merged = self.copy()
        merged.clear()
        merged.update({**other, **self})
        return merged


class ByLevel(AnnotatedDict):
    """Also answers for a single level, such as "beta[2]", which is no key."""

    def __init__(self) -> None:
        self.levels: dict[str, Any] = {}

    def __missing__(self, label: str) -> Any:
        return self.levels[label]


class Estimates(ByLevel):
    """A fit's `params`, which bring along what the fit was given."""

    def __init__(self) -> None:
        super().__init__()
        self.given: dict[str, object] = {}
        self.start = 0.0
        """When `init` held in the fit."""


class State(AnnotatedDict):
    """Compartments' totals, and how those with stages are spread over them."""

    def __init__(self) -> None:
        self.stages: dict[str, np.ndarray] = {}
        """Each has a row for each level, and a column for each stage."""
