"""Where a model's `read`s get their data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from epidsl import storage
from epidsl.tables.reader import open_table, read_table, split_sheet
from epidsl.tables.table import Table


@dataclass
class DataFiles:
    """Files in a folder or, when a module is recompiled, the data that was stored in it."""

    folder: Path
    stored: Mapping[str, Mapping[str, Any]] | None = None
    digests: dict[str, str] = field(default_factory=dict)
    """Of each file that was read, by the path that the model gives."""
    _tables: dict[str, Table] = field(default_factory=dict)

    def table(self, file: str) -> Table:
        """`file` may name a sheet. Each call's table starts with no warnings."""
        if file not in self._tables:
            path, _ = split_sheet(file)
            content = open_table(storage.resolve_data(self.folder, path), path)
            self.digests[path] = storage.digest(content)
            self._tables[file] = read_table(content, file)
        return replace(self._tables[file], warnings=[])
