"""The commands. Exit status: 0 done, 1 the model, data or run is at fault, 2 usage."""

from __future__ import annotations

import json
import keyword
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

import epidsl
from epidsl import loader, storage
from epidsl.cli.console import Outcome, reporting, tell
from epidsl.cli.explanations import explanations
from epidsl.cli.fitting import fit
from epidsl.cli.options import const_option, require_csv, set_option, then_option, time_or_date
from epidsl.cli.report import report
from epidsl.cli.sbml import export_command, import_command
from epidsl.errors import Diagnostic, ModelError, nearest

if TYPE_CHECKING:
    from epidsl.runtime.core.arguments import Values

_PATH = click.Path(path_type=Path)


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(epidsl.__version__, message="epidsl %(version)s")
def main() -> None:
    """Compile, check and run epidemic models written in .epi files."""


@main.command("compile")
@click.argument("models", nargs=-1, required=True, type=_PATH)
@click.option("-o", "--output", help="A file or a folder; by default the working folder.")
@const_option
def compile_command(models: tuple[Path, ...], output: str | None, const: dict[str, int]) -> None:
    """Write each model as a Python module."""
    target = Path(output or ".")
    is_folder = target.is_dir() or not (target.suffix or target.exists())
    if len(models) > 1 and not is_folder:
        raise click.UsageError("with several models, -o must be a folder")
    if len({model.stem for model in models}) < len(models):
        raise click.UsageError("two of these models would be written to the same module")
    outcome = Outcome()
    for path in models:
        with reporting(outcome):
            if is_folder:
                target.mkdir(parents=True, exist_ok=True)
            written, compiled = loader.write_module(path, target, const)
            for warning in compiled.warnings:
                tell(str(warning))
            click.echo(f"wrote {written}: {compiled.summary}")
            if not written.stem.isidentifier() or keyword.iskeyword(written.stem):
                tell(f"warning: `import {written.stem}` is not Python; choose a name with -o")
    sys.exit(outcome.failed)


@main.command()
@click.argument("models", nargs=-1, required=True, type=_PATH)
@click.option("--json", "as_json", is_flag=True, help="Print the diagnostics as a JSON list.")
@const_option
def check(models: tuple[Path, ...], as_json: bool, const: dict[str, int]) -> None:
    """Report every error and warning, and nothing else."""
    from epidsl.compiler import check_model
    from epidsl.semantics.files import DataFiles

    outcome, found = Outcome(), list[Diagnostic]()
    for path in models:
        with reporting(outcome):
            try:
                content, files = loader.read_model(path), DataFiles(path.parent)
                found += check_model(content, str(path), const, files)[1].diagnostics
            except ModelError as error:
                found += error.diagnostics
                outcome.failed = True
    if as_json:
        fields = ("file", "line", "column", "severity", "code", "message", "hint")
        click.echo(json.dumps([{key: getattr(d, key) for key in fields} for d in found], indent=2))
    elif found:
        tell("\n".join(map(str, found)))
    sys.exit(outcome.failed)


@main.command()
@click.argument("model", type=_PATH)
@set_option
@const_option
@click.option("-o", "--output", type=_PATH, help="A CSV file, in place of standard output.")
@click.option("--plot", type=_PATH, help="A picture of the run: .png, .svg or .pdf.")
@click.option("--start", metavar="TIME", callback=time_or_date, help="When `init` holds.")
@click.option(
    "--continue-at",
    metavar="TIME",
    callback=time_or_date,
    help="Stop at this time or date, and write the run that continues from there.",
)
@then_option
@click.option("--runs", type=click.IntRange(min=1), help="So many random runs, in whole numbers.")
@click.option("--seed", type=click.IntRange(min=0), help="With --runs: makes them repeatable.")
@click.option("--method", type=click.Choice(["exact", "tau"]), help="With --runs.")
def run(
    model: Path,
    params: Values,
    const: dict[str, int],
    output: Path | None,
    plot: Path | None,
    start: object,
    continue_at: object,
    then: Values,
    **random: int | str | None,
) -> None:
    """Simulate a model, and write its output as CSV."""
    from epidsl.cli.output import as_csv, as_picture

    require_csv(output)
    files = [path.resolve() for path in (model, output, plot) if path]
    if len(set(files)) < len(files):
        raise click.UsageError("the model, -o and --plot must be different files")
    random = {name: value for name, value in random.items() if value is not None}
    if random and "runs" not in random:
        raise click.UsageError("--seed and --method go with --runs")
    if then and continue_at is None:
        raise click.UsageError("--then goes with --continue-at")
    if random and continue_at is not None:
        raise click.UsageError("--continue-at continues one run, and so cannot go with --runs")
    outcome = Outcome()
    with reporting(outcome):
        module = epidsl.load(model, const=const)
        if continue_at is None:
            simulate = module.simulate_stochastic if random else module.simulate
            result = simulate(start=start, params=params, **random)
        else:
            first = module._model.system.default_times[0] if start is None else start
            earlier = module.simulate([continue_at], start=first, params=params)
            result = module.simulate(initial=earlier, params=then)
        if plot:
            storage.write_atomically(plot, as_picture(result, plot))
        if output:
            storage.write_atomically(output, as_csv(result))
        else:
            click.echo(as_csv(result), nl=False)
    sys.exit(outcome.failed)


@main.command()
@click.argument("model", type=_PATH)
@set_option
@const_option
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
def analyze(model: Path, params: Values, const: dict[str, int], as_json: bool) -> None:
    """Give R0, equilibria, their stability and wave speeds. A part with no answer says why."""
    from epidsl.cli import analysis
    from epidsl.report.answers import analyse

    outcome = Outcome()
    with reporting(outcome):
        found = analyse(epidsl.load(model, const=const), params)
        if as_json:
            results = analysis.as_json(found) | {"warnings": outcome.warnings_as_json()}
        click.echo(json.dumps(results, indent=2) if as_json else analysis.as_text(found))
    sys.exit(outcome.failed)


main.add_command(fit)
main.add_command(report)
main.add_command(import_command)
main.add_command(export_command)


@main.command()
@click.argument("name", required=False)
def examples(name: str | None) -> None:
    """List the bundled models, or print one of them or of their data files."""
    folder = storage.bundled("models")
    paths = {path.stem: path for path in sorted(folder.glob("*.epi"))}
    if name is None:
        for stem, path in paths.items():
            title = re.search(r'(?m)^model \S+ "(.*)"', path.read_text(encoding="utf-8"))
            click.echo(f"{stem:{max(map(len, paths))}}  {title[1] if title else ''}")
    elif (stem := name.removesuffix(".epi")) in paths:
        click.echo(paths[stem].read_bytes(), nl=False)
        if data := _data_files(paths[stem]):
            tell(f"note: it reads {', '.join(data)}; `epidsl examples NAME.csv` prints each")
    elif name.endswith(".csv") and name in {path.name for path in folder.iterdir()}:
        click.echo((folder / name).read_bytes(), nl=False)
    else:
        near = nearest(stem, paths)
        advice = f"did you mean `{near}`?" if near else "`epidsl examples` lists them"
        raise click.UsageError(f"there is no example `{name}`; {advice}")


def _data_files(model: Path) -> list[str]:
    return sorted(set(re.findall(r'read\("(.*?)"', model.read_text(encoding="utf-8"))))


@main.command()
@click.argument("code", required=False)
def explain(code: str | None) -> None:
    """Explain an error or a warning, with a failing and a mended model; or list them all."""
    pages = explanations()
    if code is None:
        click.echo("\n".join(page.partition("\n")[0] for page in pages.values()))
    elif code.upper() in pages:
        click.echo(pages[code.upper()])
    else:
        raise click.UsageError(f"there is no code `{code}`; `epidsl explain` lists them")
