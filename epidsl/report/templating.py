"""The templates. What they are given is already escaped for its format."""

from __future__ import annotations

from pathlib import Path

import jinja2


def filled(template: str, **values: object) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).with_name("templates"))
    environment = jinja2.Environment(
        loader=loader,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
        comment_start_string="{##",  # TeX's macros have `{#1}`
    )
    return environment.get_template(template).render(values)
