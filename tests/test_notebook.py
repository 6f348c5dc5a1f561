"""A real notebook, run by a real kernel."""

import nbformat
import pytest
from nbclient import NotebookClient
from support import MODELS

SIR = (MODELS / "sir.epi").read_text(encoding="utf-8")
CELLS = {
    "load": "%load_ext epidsl",
    "model": f"%%epi\n{SIR}",
    "run": "sir.simulate()",
    "r0": "sir.symbolic.r0",
    "equations": "sir.symbolic.equations",
    "generation": "sir.next_generation()",
    "named": '%%epi other n=3\nconst n = 1\nindex g = ["<b>$\\x"]\n'
    "compartment X[g]\ninit X = n\nX[i] -> @ X[i]^2 - X[i]",
    "equilibria": "other.equilibria()",
    "symbols": "other.symbolic.equilibria",
    "constant": "print(other.initial_state())",
    "error": "%%epi\ncompartment S\nS -> @ gama * S",
}


@pytest.fixture(scope="module")
def outputs():
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, CELLS.values())])
    NotebookClient(notebook, timeout=300, kernel_name="python3", allow_errors=True).execute()
    return {name: cell.outputs for name, cell in zip(CELLS, notebook.cells, strict=True)}


def test_models_runs_and_analyses_show_as_tables_and_mathematics(outputs):
    shown = {name: found[-1].get("data", {}) for name, found in outputs.items() if found}
    assert all(part in shown["model"]["text/html"] for part in ("<svg", "<math", "recovery rate"))
    assert "<td>940.516</td>" in shown["run"]["text/html"]
    assert r"\frac{\beta}{\gamma}" in shown["r0"]["text/latex"]
    assert r"{R}' &= I \gamma" in shown["equations"]["text/latex"]
    assert "<td>3</td>" in shown["generation"]["text/html"]
    assert "<td>stable</td><td>[1]</td>" in shown["equilibria"]["text/html"]
    assert outputs["constant"][0].text == "[3.]\n"
    assert "<b>" not in shown["named"]["text/html"]
    assert r"{X}_{\text{ b   x}} &= 1" in shown["symbols"]["text/latex"]


def test_an_error_is_a_message_at_the_cells_own_line(outputs):
    (message,) = outputs["error"]
    assert "<model>:3:8: error E201: unknown name `gama`" in message.text
