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


@pytest.mark.parametrize("code", Code, ids=lambda code: code.value)
def test_every_code_is_explained_with_its_whole_message_and_a_cure(code):
    """`test_docs.py` runs the page, which checks the message and the mended model."""
    page = CliRunner().invoke(main, ["explain", code.lower()], catch_exceptions=False).stdout
    assert page.startswith(f"{code}: ") and "```" not in page
    assert set(re.findall(r"(?:error|warning) ([EW]\d{3})", page)) == {code}
    assert "bad.epi" in page and "good.epi:" in page


def test_explain_lists_the_codes_and_knows_no_others():
    listed = CliRunner().invoke(main, ["explain"]).stdout
    assert re.findall(r"(?m)^\w+", listed) == list(Code)
    assert CliRunner().invoke(main, ["explain", "E999"]).exit_code == 2


def test_the_fields_of_a_diagnostic():
    (found,) = errors("param gamma = 1\ncompartment I\nI -> @ gamma * I + gama * I")
    assert (found.code, found.line, found.column) == ("E201", 3, 20)
    assert found.message == "unknown name `gama`" and "`gamma`" in found.hint


def test_a_long_line_is_clipped_around_the_caret():
    (found,) = errors("compartment x\nx -> @ " + "x + " * 500 + "oops" + " + x" * 500)
    _, excerpt, carets, _ = str(found).splitlines()
    assert len(excerpt) < 130 and excerpt[carets.index("^") :].startswith("oops")
