"""A program written against a release keeps working."""

import importlib
import json
import runpy
from pathlib import Path

import pytest

import opinion_torch as ot

HERE = Path(__file__).parent
RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(HERE.rglob("surface.json"))]
RELEASED = json.loads((HERE / "surface.json").read_text("utf-8"))


def assert_still_accepts(old, new):
    """Old arguments keep their places and defaults, and new ones are optional."""
    by_place = [argument for argument in old if argument[1].startswith("POSITIONAL")]
    assert [name for name, *_ in new[: len(by_place)]] == [name for name, *_ in by_place]
    named = [argument for argument in old if not argument[1].startswith("VAR")]
    assert [argument for argument in named if argument not in new] == []
    added = [argument for argument in new if argument not in old and not argument[1].startswith("VAR")]
    assert [name for name, _, default in added if default is None] == []


def each(part):
    return [pytest.param(release, name, id=name) for release in RELEASES for name in release[part]]


@pytest.mark.parametrize(("release", "name"), each("arguments"))
def test_a_name_keeps_its_arguments_and_members(surface, release, name):
    assert_still_accepts(release["arguments"][name], surface["arguments"][name])
    for member, arguments in release["members"].get(name, {}).items():
        assert_still_accepts(arguments or [], surface["members"][name][member] or [])


def test_analyze_takes_every_option_of_fit(surface):
    taken = {name: kind for name, kind, _ in surface["arguments"]["analyze"]}
    named = {name for name, kind, _ in RELEASED["arguments"]["fit"] if kind != "VAR_KEYWORD"}
    assert named <= taken.keys() or "VAR_KEYWORD" in taken.values()


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_a_command_keeps_its_flags_and_their_defaults(surface, release, command):
    assert surface["flags"][command].items() >= release["flags"][command].items()


def test_the_program_computes_what_it_did(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    numbers = runpy.run_path(str(HERE / "program.py"))["numbers"]
    for name, wanted in json.loads((HERE / "program.json").read_text()).items():
        assert numbers[name] == pytest.approx(wanted, abs=1e-8), name


def test_each_name_still_imports_from_the_module_that_pickles_and_commands_give():
    for name, module in json.loads((HERE / "86b4d1a/modules.json").read_text()).items():
        assert getattr(importlib.import_module(module), name) is getattr(ot, name)
    assert callable(importlib.import_module("opinion_torch.cli.main").main)
