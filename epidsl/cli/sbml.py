"""`epidsl import` and `epidsl export`."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from pathlib import Path

import click

from epidsl import sbml, storage
from epidsl.cli.console import Outcome, reporting, tell

_PATH = click.Path(path_type=Path)
_output_option = click.option(
    "-o", "--output", type=_PATH, help="A file or a folder; by default the working folder."
)


@click.command("import")
@click.argument("model", type=_PATH)
@_output_option
def import_command(model: Path, output: Path | None) -> None:
    """Write an SBML model as a .epi file."""
    _convert(model, output, ".epi", _imported)


@click.command("export")
@click.argument("model", type=_PATH)
@_output_option
def export_command(model: Path, output: Path | None) -> None:
    """Write a model as SBML."""
    _convert(model, output, ".xml", sbml.with_remarks)


def _imported(path: Path) -> tuple[str, list[str]]:
    text = sbml.from_sbml(path)
    guesses = re.findall(r"(?m)^# SBML does not say who .*\n# (infected .*)", text)
    advice = "SBML does not say who is infected; for R0, check this line and add it"
    return text, [f"{advice}: {line}" for line in guesses[-1:]]


def _convert(
    model: Path, output: Path | None, suffix: str, convert: Callable[[Path], tuple[str, list[str]]]
) -> None:
    from epidsl.sbml.marks import is_untouched

    outcome = Outcome()
    with reporting(outcome):
        target = output or Path()
        if target.is_dir():
            target /= model.stem + suffix
        if target.exists() and target.samefile(model):
            raise click.UsageError("the model and -o must be different files")
        try:
            text, remarks = convert(model)
        except ImportError as error:
            raise ValueError(error) from None
        old = target.read_text(encoding="utf-8", errors="replace") if target.is_file() else ""
        if old and not is_untouched(old):
            raise FileExistsError(
                f"{target} was not written by epidsl, or has been edited; move it, or use -o"
            )
        storage.write_atomically(target, text.encode())
        if target.is_file():
            click.echo(f"wrote {target}")
        for remark in remarks:
            tell(f"note: {remark}")
    sys.exit(outcome.failed)
