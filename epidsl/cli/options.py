"""Options of the form `name=value`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from datetime import date
from fractions import Fraction
from functools import partial
from pathlib import Path
from typing import TypeVar

import click

Value = TypeVar("Value")


def _pairs(form: str, convert: Callable[[str], Value]) -> Callable[..., dict[str, Value]]:
    def parse(
        _: click.Context, option: click.Parameter, texts: tuple[str, ...]
    ) -> dict[str, Value]:
        values = {}
        for text in texts:
            name, value = _split(text)
            try:
                values[name.strip()] = convert(value.strip())
            except (ValueError, ArithmeticError):
                advice = "repeat the option for more"
                if value and "=" not in value:
                    advice = "`--help` says what its value can be"
                raise click.BadParameter(
                    f"{text!r} is not one pair such as {form}; {advice}",
                    param=option,
                ) from None
        return values

    return parse


def _split(text: str) -> tuple[str, str]:
    """At the first `=` outside brackets, since a level may be called ">=65"."""
    match = re.fullmatch(r"(?s)([^=\[]*(?:\[.*?\])?\s*)=(.*)", text)
    return (match[1], match[2]) if match else (text, "")


def _filters(
    _: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for heading, equals, value in (text.partition("=") for text in texts):
        if not equals:
            raise click.BadParameter(
                f"{heading!r} is not a pair such as country=Italy", param=option
            )
        found.setdefault(heading.strip(), []).append(value)
    return found


def time_or_date(_: click.Context, option: click.Parameter, text: str | None) -> object:
    try:
        return None if text is None else _value(text)
    except (ValueError, ArithmeticError):
        raise click.BadParameter(
            f"{text!r} is no time, or date such as 2020-03-31", param=option
        ) from None


def require_csv(*paths: Path | None) -> None:
    for path in paths:
        if path and path.suffix.lower() in (".xlsx", ".xls", ".ods", ".json", ".parquet"):
            raise click.UsageError(
                f"-o writes CSV, which {path.suffix} is not; spreadsheets open .csv"
            )


def _value(text: str) -> float | date | list[object]:
    if text.startswith("["):
        return list(json.loads(text))
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text):
        return date.fromisoformat(text)
    return float(Fraction(text)) if "/" in text else float(text)


const_option = click.option(
    "--const",
    multiple=True,
    metavar="NAME=INTEGER",
    callback=_pairs("n=6", int),
    help="Override a `const`. May be repeated.",
)
_values_option = partial(
    click.option, multiple=True, metavar="NAME=VALUE", callback=_pairs("beta=0.4", _value)
)
set_option = _values_option(
    "--set",
    "params",
    help="Override a parameter, or one level as in beta[2]=0.3, with a number, a fraction, a date "
    "or a [list]. May be repeated.",
)
then_option = _values_option("--then", help="With --continue-at: like --set, from that time on.")
where_option = click.option(
    "--where",
    multiple=True,
    metavar="COLUMN=VALUE",
    callback=_filters,
    help="Keep the rows that match. Repeat it for more columns, or for more values of one.",
)
