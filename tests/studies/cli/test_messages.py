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
        if path.parent.name != "cli" and path.name != "messages.py"
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and re.search(r"(^|\W)--[a-z]", str(node.value))
    ]
    assert spelt == []


@pytest.mark.parametrize("kind", [ValueError, ImportError, KeyError])
def test_a_bug_says_that_it_is_one(cli, monkeypatch, kind):
    def broken(*_):
        raise kind("shapes do not match")

    monkeypatch.setattr("opinion_torch.studies.simulation.example.example_table", broken)
    status, _, error = cli("simulate")
    assert (status, "a bug in opinion_torch" in error, "shapes do not match" in error) == (1, True, True)


@pytest.mark.parametrize("fault", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
def test_running_out_of_memory_is_no_bug(cli, monkeypatch, fault):
    def greedy(*_):
        raise fault

    monkeypatch.setattr("opinion_torch.studies.simulation.example.example_table", greedy)
    status, _, error = cli("simulate")
    assert (status, error.count("\n"), "out of memory" in error, "bug" in error) == (2, 1, True, False)


@pytest.mark.parametrize(
    "command",
    [
        "read t.csv --answer a --answer=b",
        "read t.csv --answers a,b --answers c,d",
        "read t.csv --scale 0 1 --scale 0 2",
        "read t.csv --panel --no-panel",
        "read t.csv --population= --population a",
        "fit t.csv --edges 0,1 --edges 0,2",
        "forecast run --at 3 --level 0.5 --level 0.9",
        "simulate --waves 2 --waves 3",
        "design --times 1,2 --times 3",
        "check-device cpu --cells 10 --cells 20",
    ],
)
def test_a_second_value_that_cannot_be_added_is_refused(cli, command):
    status, _, error = cli(*command.split())
    flag = re.findall(r"--[a-z-]+", command)[-1]
    assert status == 2 and f"{flag} is given more than once" in error
