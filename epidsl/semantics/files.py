"""Where a model's `read`s get their data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from epidsl import storage
from epidsl.tables.reader import open_table, read_table
from epidsl.tables.table import Table


@dataclass
class DataFiles:
    """Files in a folder or, when a module is recompiled, the data that was stored in it."""

    folder: Path
    stored: Mapping[str, Mapping[str, Any]] | None = None
    digests: dict[str, str] = field(default_factory=dict)
    """Of each file that was read, by the path that the model gives."""
    _tables: dict[str, Table] = field(default_factory=dict)

    def table(self, path: str) -> Table:
        if path not in self._tables:
            content = open_table(storage.resolve_data(self.folder, path), path)
            self.digests[path] = storage.digest(content)
            self._tables[path] = read_table(content, path)
        return self._tables[path]
