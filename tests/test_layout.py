"""The package keeps the shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import opinion_torch as ot

PACKAGE = Path(ot.__file__).parent
INFERENCE = sorted((PACKAGE / "inference").rglob("*.py"))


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
        assert all("fused" in ast.unparse(node) for node in late), path


def test_the_search_and_the_checks_do_not_ask_what_kind_of_survey_it_is():
    asks = re.compile(r"(if|and|or|not) [\w.]*\.panel\b|\.(sizes|initial) is |isinstance\([\w.]*likelihood")
    others = [
        path
        for path in PACKAGE.rglob("*.py")
        if path.name != "densities.py"
        and not {"likelihoods", "data", "observed", "wording"} & set(path.relative_to(PACKAGE).parts)
    ]
    assert [path.name for path in others if asks.search(path.read_text("utf-8"))] == []
