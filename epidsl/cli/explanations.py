"""The pages of `epidsl explain`, which are the sections of `docs/diagnostics.md`."""

from __future__ import annotations

import re
import textwrap

from epidsl.storage import bundled


def explanations() -> dict[str, str]:
    text = (bundled("docs") / "diagnostics.md").read_text(encoding="utf-8")
    sections = re.findall(r"(?ms)^### (([EW]\d+).*?)(?=^##|\Z)", text)
    return {code: _plain(section).strip() for section, code in sections}


def _plain(markdown: str) -> str:
    def indented(block: re.Match[str]) -> str:
        return f"{block[1]}:\n" * bool(block[1]) + textwrap.indent(block[2], "    ")

    return re.sub(r"(?ms)^```\w* ?(.*?)\n(.*?)^```\n", indented, markdown)
