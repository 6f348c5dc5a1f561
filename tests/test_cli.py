import io
import json
import shutil

import pandas as pd
import pytest
from click.testing import CliRunner
from support import MODELS, python

import epidsl
from epidsl.cli import main

SIR = str(MODELS / "sir.epi")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def command(*arguments, status=0):
    result = CliRunner().invoke(main, arguments, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_the_main_job(tmp_path):
    result = command("compile", str(MODELS / "chikungunya_towns.epi"))
    assert result.stdout.startswith("wrote chikungunya_towns.py: 5 compartments, 20 states")
    script = (
        "import chikungunya_towns as m; print(f\"{m.r0():.5f} {m.simulate()['I'][52, 0]:.3f}\")"
    )
    assert python(script, tmp_path) == "40.68993 541.295"


def test_compile_goes_on_past_a_bad_model(tmp_path):
    (tmp_path / "bad.epi").write_text("compartment x\n-> x @ gama")
    result = command("compile", "bad.epi", "absent.epi", SIR, "-o", "out", status=1)
    assert "bad.epi:2:8: error" in result.stderr and "absent.epi: No such file" in result.stderr
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["sir.py"]


def test_compile_takes_constants_and_says_what_cannot_be_imported():
    result = command(
        "compile", str(MODELS / "plant_hierarchy.epi"), "--const", "n=6", "-o", "a-b.py"
    )
    assert "8 states" in result.stdout and "`import a-b` is not Python" in result.stderr


def test_check(tmp_path):
    (tmp_path / "bad.epi").write_text("compartment x\n-> x @ gama")
    (tmp_path / "odd.epi").write_text("compartment x")
    assert command("check", SIR).output == ""
    assert "warning W103" in command("check", "odd.epi").stderr
    found = json.loads(command("check", "bad.epi", "odd.epi", "--json", status=1).stdout)
    assert [(d["file"], d["code"], d["line"], d["column"], d["severity"]) for d in found] == [
        ("bad.epi", "E201", 2, 8, "error"),
        ("odd.epi", "W103", 1, 13, "warning"),
    ]


def test_check_loads_no_numba_or_sympy():
    script = f"""
        import sys
        from epidsl.cli import main
        try:
            main(["check", {SIR!r}])
        except SystemExit:
            print("numba" in sys.modules, "sympy" in sys.modules)
    """
    assert python(script) == "False False"


def test_run(tmp_path):
    table = pd.read_csv(io.StringIO(command("run", SIR).stdout))
    assert list(table) == ["t", "S", "I", "R"] and table.S[160] == pytest.approx(59.454198)
    result = command(
        "run", SIR, "--set", "beta=0", "--set", "gamma=1/160", "-o", "a.csv", "--plot", "a.png"
    )
    assert result.stdout == ""
    assert pd.read_csv("a.csv").I[160] == pytest.approx(0.36787944)
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["run", SIR, "--set", "gama=1"], 1, "did you mean 'gamma'"),
        (["run", SIR, "--set", "beta=0,3"], 2, "beta=0.4"),
        (["run", SIR, "--set", "N=1", "--set", "gamma=-1e3"], 1, "t = "),
        (["run", SIR, "-o", "no/such/folder.csv"], 1, "folder.csv: No such file"),
        (["run", SIR, "--plot", "a.xyz"], 1, "xyz"),
        (["run", "."], 1, "directory"),
        (["compile", SIR, "--const", "n=1"], 1, "unknown const"),
        (["compile", SIR, "--const", "n"], 2, "n=6"),
        (["compile", SIR, "other.epi", "-o", "a.py"], 2, "folder"),
        (["compile"], 2, "Missing argument"),
        (["examples", "sirr"], 2, "did you mean `sir`"),
    ],
)
def test_mistakes_get_a_message(arguments, status, message):
    assert message in command(*arguments, status=status).stderr


def test_run_does_not_write_over_its_model(tmp_path):
    shutil.copy(SIR, tmp_path)
    command("run", "sir.epi", "-o", "./sir.epi", status=2)
    assert (tmp_path / "sir.epi").read_bytes() == (MODELS / "sir.epi").read_bytes()


def test_examples_and_version():
    assert "Kermack-McKendrick" in command("examples").stdout
    assert command("examples", "sir").stdout == (MODELS / "sir.epi").read_text()
    assert command("--version").stdout == f"epidsl {epidsl.__version__}\n"
