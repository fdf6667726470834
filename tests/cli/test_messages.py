"""Messages speak the language of whoever asked, and blame the input only when it is at fault."""

import ast
import re
from pathlib import Path

import pandas as pd
import pytest

import opinion_torch as ot

PACKAGE = Path(ot.__file__).parent


def test_an_option_is_a_keyword_in_python_and_a_flag_on_the_command_line(cli, tmp_path):
    path = tmp_path / "t.csv"
    pd.DataFrame({"time": [1, 2], "view": [1, 2]}).to_csv(path, index=False)
    assert "--answer," in cli("read", path)[2]
    with pytest.raises(ValueError, match="answer=,") as caught:
        ot.read_table(path)
    assert "--" not in str(caught.value)


def test_no_text_outside_the_command_line_spells_a_flag():
    spelt = [
        (path.name, node.value)
        for path in PACKAGE.rglob("*.py")
        if path.parent.name != "cli" and path.name != "_messages.py"
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and re.search(r"(^|\W)--[a-z]", str(node.value))
    ]
    assert spelt == []


@pytest.mark.parametrize("kind", [ValueError, ImportError, KeyError])
def test_a_bug_says_that_it_is_one(cli, monkeypatch, kind):
    def broken(*_):
        raise kind("shapes do not match")

    monkeypatch.setattr("opinion_torch.simulation.example.example_table", broken)
    status, _, error = cli("simulate")
    assert (status, "a bug in opinion_torch" in error, "shapes do not match" in error) == (1, True, True)
