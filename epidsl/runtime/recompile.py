"""The one step back from the runtime to the compiler."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from epidsl.runtime import Pattern
from epidsl.runtime.tables import unpacked


class Origin(NamedTuple):
    """All that a module was compiled from."""

    name: str
    source: str
    const: Mapping[str, int]
    indices: Mapping[str, Any]
    data: Mapping[str, Any]


def origin_of(namespace: Mapping[str, Any]) -> Origin:
    spec = namespace["_SPEC"]
    return Origin(
        spec["name"], namespace["_SOURCE"], spec["const"], spec["indices"], namespace["_DATA"]
    )


def recompile(origin: Origin, infected: tuple[Pattern, ...] | None = None) -> ModuleType:
    from epidsl.loader import load_content

    stored = {name: {"levels": levels} for name, levels in origin.indices.items()}
    for name, parts in origin.data.items():
        stored[name] = {
            part: unpacked(numbers).astype(int if part == "cells" else float).tolist()
            for part, numbers in parts.items()
        }
    content, file = origin.source.encode(), f"{origin.name}.epi"
    return load_content(content, file, origin.const, stored, infected)[0]
