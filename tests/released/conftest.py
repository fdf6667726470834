import dataclasses
import inspect

import pytest
import typer.main

import opinion_torch as ot
from opinion_torch.studies.cli.main import app


def arguments(function):
    """[name, kind, default] for each; the default is None where one is required."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(kind):
    """The public names that our own classes give it, each with its arguments if it is a method."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("opinion_torch")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    found = {name: getattr(kind, name, None) for name in sorted(names) if not name.startswith("_")}
    return {name: arguments(value) if inspect.isroutine(value) else None for name, value in found.items()}


def describe():
    names = {name: getattr(ot, name) for name in ot.__all__}
    return {
        "arguments": {name: arguments(value) for name, value in names.items() if name != "FitWarning"},
        "members": {name: members(value) for name, value in names.items() if inspect.isclass(value)},
        "flags": {
            name: {
                flag: repr(p.default)
                for p in command.params
                for flag in p.opts + p.secondary_opts
                if flag[0] == "-"
            }
            for name, command in typer.main.get_command(app).commands.items()
        },
    }


@pytest.fixture(scope="module")
def surface():
    """Today's public surface, in the form of surface.json."""
    return describe()
