"""Time and peak memory at one and at ten times the size. Each is measured in a new process."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from metapopulation import World
from space import LINE, plane

MEASURE = """
import sys, time, tracemalloc, warnings, epidsl
warnings.simplefilter("ignore")
epidsl.loads("compartment X\\nX' = 1 + 0 * " + sys.argv[2]).simulate([0, 1])
start = time.perf_counter()
m = epidsl.load(sys.argv[1])
m.simulate([0, 1e-6], {options})
compiled = time.perf_counter() - start
y, p, rhs, run = m.initial_state() + 0.1, m.parameter_vector(), [], []
for _ in range(20):
    start = time.perf_counter(); m.rhs(0, y, p); rhs.append(time.perf_counter() - start)
for _ in range(3):
    start = time.perf_counter(); m.simulate({options}); run.append(time.perf_counter() - start)
tracemalloc.start()
steps = m.simulate({options}).stats["steps"]
print(compiled, min(rhs), steps, min(run), tracemalloc.get_traced_memory()[1])
"""


def chain(count: int) -> str:
    """Separately written compartments, as a model that was imported or generated has them."""
    names = [f"I{k}" for k in range(count - 1)]
    lines = ["time 0 to 100", f"compartment S, {', '.join(names)}", "init S = 999, I0 = 1"]
    lines += [f"param r{k} = {2 + k / 1000}" for k in range(count - 1)]
    lines += [f"let all = {' + '.join(names)}", "S -> I0 @ 0.3 * S * all / 1000"]
    targets = [*names[1:], "S"]
    lines += [
        f"{a} -> {b} @ r{k} * {a}" for k, (a, b) in enumerate(zip(names, targets, strict=True))
    ]
    return "\n".join(lines)


def compare(what: str, folder: Path, writers, options: str = "") -> None:
    found = []
    for write in writers:
        command = [sys.executable, "-c", MEASURE.format(options=options), write(), str(os.getpid())]
        found.append([float(x) for x in subprocess.check_output(command, cwd=folder).split()])
    names = ("compiling", "right-hand side", "steps", "run", "memory")
    ratios = ", ".join(f"{n} {b / a:.1f}×" for n, a, b in zip(names, *found, strict=True))
    compiled, _, _, run, memory = found[1]
    print(f"{what:44} {ratios}; then {compiled:.1f} s, {run:.2g} s and {memory / 1e6:.0f} MB")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def texts(*contents: str):
            def write(text: str) -> Path:
                # A new factor makes new machine code, which no cache can have.
                extra = f"\ncompartment fresh\nfresh' = {int.from_bytes(os.urandom(3))} * fresh\n"
                (folder / "model.epi").write_text(text + extra, encoding="utf-8")
                return folder / "model.epi"

            return [lambda text=text: write(text) for text in contents]

        def worlds(*counts: int):
            return [lambda n=n: texts(World(n, 6).write(folder).read_text())[0]() for n in counts]

        compare("200 to 2,000 patches", folder, worlds(200, 2000))
        longer = LINE.replace("-400 to 400 cells 4096", "-4000 to 4000 cells 40960")
        compare("4,096 to 40,960 cells, as wide", folder, texts(LINE, longer))
        wider = plane(810).replace("-100 to 100", "-316 to 316")
        compare("256² to 810² cells, as wide", folder, texts(plane(), wider))
        compare("20 to 200 written compartments", folder, texts(chain(20), chain(200)))
        compare("the same with `atol`", folder, texts(chain(20), chain(200)), "atol=1e-6")
        stiff = 'atol=1e-6, method="stiff"'
        compare("the same by the stiff method", folder, texts(chain(20), chain(200)), stiff)
