"""`epidsl fit`."""

from __future__ import annotations

import json
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import epidsl
from epidsl import storage
from epidsl.cli.console import Outcome, reporting
from epidsl.cli.options import const_option, require_csv, set_option, where_option

if TYPE_CHECKING:
    from epidsl.results import Fit
    from epidsl.runtime.core.arguments import Values

_PATH = click.Path(path_type=Path)


@click.command()
@click.argument("model", type=_PATH)
@click.argument("data", type=_PATH)
@click.option(
    "--estimate",
    required=True,
    multiple=True,
    metavar="NAME,...",
    help="The parameters to estimate. Each starts from its value.",
)
@set_option
@const_option
@click.option("--time", metavar="COLUMN", help="The column of times, if the file does not show it.")
@click.option("--start", metavar="TIME", help="The time or date at which `init` holds.")
@click.option(
    "--dayfirst/--monthfirst", default=None, help="How to read 06/09/2015, if no date shows it."
)
@click.option(
    "--missing", type=click.Choice(["zero"]), help="Count the rows that are left out as 0."
)
@where_option
@click.option(
    "--cumulative",
    is_flag=False,
    flag_value="",
    multiple=True,
    metavar="[COLUMN,...]",
    help="The observed columns are running totals: all of them, or these.",
)
@click.option(
    "--dated",
    type=click.Choice(["start", "end", "last"]),
    help="A row's date begins its interval, ends it, or is its last day.",
)
@click.option(
    "--weeks", type=click.Choice(["iso", "mmwr"]), help="Numbered weeks start on Monday, or Sunday."
)
@click.option("-o", "--output", type=_PATH, help="A CSV file for the run with the estimates.")
@click.option("--expected", type=_PATH, help="A CSV file for the fitted mean of each column.")
@click.option("--plot", type=_PATH, help="A picture of the data and the fit: .png, .svg or .pdf.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def fit(
    model: Path,
    data: Path,
    estimate: tuple[str, ...],
    const: dict[str, int],
    cumulative: tuple[str, ...],
    output: Path | None,
    expected: Path | None,
    plot: Path | None,
    as_json: bool,
    **options: Values | str | bool | None,
) -> None:
    """Estimate parameters from data, by maximum likelihood, with 95% intervals."""
    from epidsl.cli.output import as_csv, as_picture, expected_as_csv
    from epidsl.tables.reader import split_sheet

    written = [path.resolve() for path in (output, expected, plot) if path]
    if (
        len({*written, model.resolve(), Path(split_sheet(str(data))[0]).resolve()})
        < len(written) + 2
    ):
        raise click.UsageError(
            "the model, the data, -o, --expected and --plot must be different files"
        )
    require_csv(output, expected)
    totals = "" in cumulative or [name.strip() for each in cumulative for name in each.split(",")]
    # A comma inside brackets belongs to a level, as in C[1, 2].
    names = [name.strip() for name in re.findall(r"(?:\[.*?\]|[^,])+", ",".join(estimate))]
    outcome = Outcome()
    with reporting(outcome):
        found = epidsl.load(model, const=const).fit(data, names, cumulative=totals, **options)
        sys.stderr.flush()  # warnings come first, also where both streams go to one place
        click.echo(
            json.dumps(_as_json(found, outcome), indent=2, default=str) if as_json else repr(found)
        )
        if plot:
            storage.write_atomically(plot, as_picture(found, plot))
        if output:
            storage.write_atomically(output, as_csv(found.simulate()))
        if expected:
            storage.write_atomically(expected, expected_as_csv(found))
    sys.exit(outcome.failed)


def _as_json(found: Fit, outcome: Outcome) -> dict[str, Any]:
    from epidsl.cli.output import as_numbers

    return {
        "params": {name: as_numbers(value) for name, value in found.params.items()},
        "all_params": {
            name: as_numbers(value) if name in found.params else value
            for name, value in found.all_params.items()
        },
        "intervals": {name: as_numbers(ends) for name, ends in found.intervals.items()},
        "loglik": found.loglik,
        "aic": found.aic,
        "converged": found.converged,
        "warnings": outcome.warnings_as_json(),
    }
