"""A module of each released format, exactly as it was generated, must go on working."""

import pytest
from support import ROOT, python

from epidsl.runtime import FORMAT


@pytest.mark.parametrize("number", range(1, FORMAT + 1))
@pytest.mark.parametrize("recompiled", [False, True])
def test_a_stored_module(number, recompiled, tmp_path):
    text = (ROOT / "tests" / "formats" / f"format_{number}.txt").read_text(encoding="utf-8")
    if recompiled:  # as every format will be once there is a later one
        text = text.replace(f"\n_FORMAT = {number}", "\n_FORMAT = 0")
    (tmp_path / "stored.py").write_text(text, encoding="utf-8")
    script = """
        import stored
        run = stored.simulate()
        print(*(round(x, 9) for x in (run["X"][-1], run["everyone"][-1], stored.r0())))
        print(len(stored.state_labels), stored.parameters["W"][0, 1])
    """
    assert python(script, tmp_path) == "13.0 400.0 3.0\n7 5.0"
