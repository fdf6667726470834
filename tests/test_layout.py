"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import opinion_torch as ot

PACKAGE = Path(ot.__file__).parent
INFERENCE = sorted((PACKAGE / "studies" / "inference").rglob("*.py"))


TRAINING_STEP = """
import sys
import torch
import opinion_torch as ot

grid, kernel = ot.Grid(0, 1, 10), ot.PiecewiseConstantKernel([0, 1])
data = ot.Observations.from_shares([[0.1, 0.5], [0.05, 0.5]], [0, 1], [0.2, 0.5], grid=grid)
optimizer = ot.AdaptiveProjectedGradient(kernel.parameters())
with ot.TensorBoardLogger("log", truth=ot.ConfidenceBoundKernel()) as logger:
    loss = ot.share_loss(ot.ForwardSolver(kernel, grid), data)
    loss.backward()
    optimizer.step()
    logger.log(0, loss, kernel)
for name, module in list(sys.modules.items()):
    print(name, vars(module).get("__file__") if name.startswith("opinion_torch") else "")
"""


def test_a_logged_training_step_loads_the_toolkit_alone(tmp_path):
    done = subprocess.run([sys.executable, "-c", TRAINING_STEP], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    files = dict(line.split(" ", 1) for line in done.stdout.splitlines())
    assert not {"pandas", "typer", "jinja2", "opinion_torch.studies"} & files.keys()
    assert 1000 < sum(Path(file).read_text("utf-8").count("\n") for file in files.values() if file) <= 7000


def test_the_top_of_the_package_has_at_most_twelve_entries():
    entries = [path for path in PACKAGE.iterdir() if path.is_file() or any(path.glob("*.py"))]
    assert len(entries) <= 12


def test_no_folder_of_inference_has_more_than_ten_modules():
    assert max(len(list(path.parent.glob("[!_]*.py"))) for path in INFERENCE) <= 10


def test_no_imports_run_in_a_circle():
    graph = pytest.importorskip("grimp").build_graph("opinion_torch", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_inference_imports_at_the_top_of_its_files():
    """Only compiled code waits until it is needed, since numba is slow to import."""
    for path in INFERENCE:
        tree = ast.parse(path.read_text("utf-8"))
        late = [
            node
            for node in ast.walk(tree)
            if isinstance(node, ast.Import | ast.ImportFrom) and node not in tree.body
        ]
        assert all("numerics.filter" in ast.unparse(node) for node in late), path


def test_the_search_and_the_checks_do_not_ask_what_kind_of_survey_it_is():
    asks = re.compile(r"(if|and|or|not) [\w.]*\.panel\b|\.(sizes|initial) is |isinstance\([\w.]*likelihood")
    others = [
        path
        for path in (PACKAGE / "studies").rglob("*.py")
        if path.name not in ("densities.py", "crowding.py")
        and not {"likelihoods", "tables", "observed", "wording"} & set(path.relative_to(PACKAGE).parts)
    ]
    assert [path.name for path in others if asks.search(path.read_text("utf-8"))] == []
