"""The one step back from the runtime to the compiler."""

from __future__ import annotations

from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from epidsl.runtime import Pattern


class Origin(NamedTuple):
    """All that a module was compiled from."""

    name: str
    source: str
    const: Mapping[str, int]


def origin_of(namespace: Mapping[str, Any]) -> Origin:
    spec = namespace["_SPEC"]
    return Origin(spec["name"], namespace["_SOURCE"], spec["const"])


def recompile(origin: Origin, infected: tuple[Pattern, ...] | None = None) -> ModuleType:
    from epidsl.loader import load_content

    return load_content(origin.source.encode(), f"{origin.name}.epi", origin.const, infected)[0]
