"""Each model in `bad/` has, beside it, all that `epidsl check` must say about it."""

import re

import pytest
from click.testing import CliRunner
from support import ROOT, errors

from epidsl.cli import main
from epidsl.codes import Code

BAD = ROOT / "tests" / "bad"


@pytest.mark.parametrize("path", sorted(BAD.glob("*.epi")), ids=lambda path: path.stem)
def test_whole_transcript(path, monkeypatch):
    monkeypatch.chdir(BAD)
    result = CliRunner().invoke(main, ["check", path.name], catch_exceptions=False)
    assert result.stderr == path.with_suffix(".txt").read_text(encoding="utf-8")


def test_every_code_has_a_transcript():
    shown = "".join(path.read_text(encoding="utf-8") for path in BAD.glob("*.txt"))
    assert set(re.findall(r"[EW]\d{3}", shown)) == set(Code)


def test_the_fields_of_a_diagnostic():
    (found,) = errors("param gamma = 1\ncompartment I\nI -> @ gamma * I + gama * I")
    assert (found.code, found.line, found.column) == ("E201", 3, 20)
    assert found.message == "unknown name `gama`" and "`gamma`" in found.hint


def test_a_long_line_is_clipped_around_the_caret():
    (found,) = errors("compartment x\nx -> @ " + "x + " * 500 + "oops" + " + x" * 500)
    _, excerpt, carets, _ = str(found).splitlines()
    assert len(excerpt) < 130 and excerpt[carets.index("^") :].startswith("oops")
