"""epidsl as it is installed, away from the checkout."""

import subprocess
import sys
import zipfile

import pytest
from support import MODELS, ROOT, python


def run(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def install_and_use(requirement, folder):
    site = folder / "site"
    run(
        "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "-t", site, requirement
    )
    script = f"""
        import contextlib, epidsl
        from epidsl.cli import main
        assert epidsl.__file__.startswith({str(site)!r})
        with open("ross.epi", "w") as file, contextlib.redirect_stdout(file):
            main(["examples", "ross"], standalone_mode=False)
        epidsl.compile("ross.epi")
        import ross
        print(round(ross.simulate()["i"][-1] * 7, 4), round(ross.r0() ** 2, 9))
    """
    assert python(script, folder, PYTHONPATH=str(site)) == "5.0 6.0"


def test_a_wheel_built_from_the_sdist(tmp_path):
    run("build", "--no-isolation", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    files = {name for name in zipfile.ZipFile(wheel).namelist() if name.startswith("epidsl/")}
    assert {name for name in files if not name.endswith((".py", ".jinja"))} == {
        "epidsl/py.typed",
        "epidsl/docs/diagnostics.md",
        "epidsl/grammars/epi.lark",
        "epidsl/grammars/epi.tmLanguage.json",
        *(
            f"epidsl/models/{path.name}"
            for path in MODELS.iterdir()
            if path.suffix in (".epi", ".csv")
        ),
    }
    install_and_use(wheel, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="not a git checkout")
def test_a_git_url(tmp_path):
    install_and_use(f"git+{ROOT.as_uri()}", tmp_path)
