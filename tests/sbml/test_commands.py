import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from support import MODELS, python

import epidsl
from epidsl.cli import main

pytest.importorskip("libsbml")


@pytest.fixture(autouse=True)
def exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert command("export", MODELS / "outbreak.epi").exit_code == 0
    return Path("outbreak.xml")


def command(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_export_says_what_it_leaves_out():
    assert "no place for it: `observe`" in command("export", MODELS / "outbreak.epi").stderr


def test_only_an_untouched_output_is_replaced(exported):
    assert [command("import", exported).exit_code for _ in range(2)] == [0, 0]
    for text in (Path("outbreak.epi").read_text() + "# mine\n", "compartment X\n"):
        Path("outbreak.epi").write_text(text)
        assert command("import", exported).exit_code == 1
        assert Path("outbreak.epi").read_text() == text
    exported.write_text("<sbml/>")
    assert command("export", "outbreak.epi").exit_code == 1
    assert command("export", "outbreak.epi", "-o", "outbreak.epi").exit_code == 2
    assert command("import", exported, "-o", exported).exit_code == 2


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "doctype", ['<!DOCTYPE sbml [<!ENTITY e SYSTEM "{}">]>', '<!DOCTYPE sbml SYSTEM "{}">']
)
def test_entities_are_never_read(exported, doctype, encoding):
    Path("other.txt").write_text("contents")
    body = exported.read_text().partition("\n")[2].replace("<p>", "<p>&e;")
    exported.write_text(doctype.format(Path("other.txt").absolute().as_uri()) + body, encoding)
    with pytest.raises(ValueError, match="DOCTYPE"):
        epidsl.from_sbml(exported)


@pytest.mark.parametrize(
    "content",
    [b"", b"\0\1\2", b"PK\3\4", b"<html/>", b"<sbml/>", pytest.param(b"<sbml>" * 5000, id="deep")],
)
def test_bad_files(exported, content):
    exported.write_bytes(content)
    result = command("import", exported)
    assert result.exit_code == 1 and "cannot import outbreak.xml" in result.stderr


def test_without_libsbml(exported, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    assert "epidsl[sbml]" in command("import", exported).stderr


def test_importing_epidsl_stays_light():
    heavy = "{'libsbml', 'sympy', 'numba'} & set(sys.modules)"
    assert python(f"import sys, epidsl.cli; print({heavy})") == "set()"
