"""The examples in the manual run, its links hold, and it covers all that is public."""

import doctest
import re
import shlex
from pathlib import Path

import pytest
import torch
import typer.main

import opinion_torch as ot
from opinion_torch.studies.cli.main import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The tables page has a test of its own, which also checks what its examples print.
WITH_EXAMPLES = [
    page for page in PAGES if "```python" in page.read_text("utf-8") and page.name != "tables.md"
]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples_run(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^opinion-torch (.*)", code, re.MULTILINE):
            status, _, error = cli(*shlex.split(line))
            assert status == 0, error
    assert all(value.converged for value in names.values() if isinstance(value, ot.FitResult))
    if page.name == "README.md":
        assert ot.relative_error(names["kernel"], names["truth"]) < 1e-5
    if page.name == "kernels.md":
        assert ot.relative_error(names["kernel"], names["truth"], 2) < 0.2
    if page.name == "recipes.md":
        for name in ("from_moments", "from_densities"):
            assert ot.relative_error(names[name], names["truth"]) < 1e-3
        assert torch.allclose(names["grid"].normalize(names["heights"]), names["f0"][3], atol=1e-3)


def test_every_script_is_in_the_gallery_and_every_picture_is_shown_and_small():
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert [path.name for path in ROOT.glob("experiments/*.py") if f"`{path.name}`" not in gallery] == []
    text = "".join(page.read_text("utf-8") for page in PAGES)
    for path in ROOT.glob("docs/pictures/*"):
        assert f"pictures/{path.name}" in text
        assert path.stat().st_size < 80_000


def test_every_public_name_and_option_is_documented():
    text = "".join((ROOT / "docs" / name).read_text("utf-8") for name in ("reference.md", "tables.md"))
    assert [name for name in ot.__all__ if not getattr(ot, name).__doc__] == []
    for command in typer.main.get_command(app).commands.values():
        assert [o for p in command.params for o in p.opts if o.startswith("--") and o not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-").lower() for text in headings]


@pytest.mark.parametrize("name", [name for name in ot.__all__ if ">>>" in getattr(ot, name).__doc__])
def test_the_example_in_a_docstring_holds(name):
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(ot, name), name, globs={})
    assert doctest.DocTestRunner().run(example).failed == 0


def test_the_main_names_say_what_they_return_and_have_an_example():
    names = [
        "fit",
        "analyze",
        "intervals",
        "read_table",
        "ForwardSolver",
        "Term",
        "GaussNewton",
        "AdaptiveProjectedGradient",
    ]
    for name in names + [name for name in ot.__all__ if name.endswith("Kernel")]:
        assert "Returns:" in getattr(ot, name).__doc__, name
        assert ">>>" in getattr(ot, name).__doc__, name
