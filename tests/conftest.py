import os
from pathlib import Path

import pytest

from opinion_torch.cli.main import main


@pytest.fixture(scope="session")
def real_data():
    """The folder of real surveys, which are not shipped because several have no open licence."""
    folder = Path(os.environ.get("OPINION_TORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "ess.csv").exists():
        pytest.skip("set OPINION_TORCH_DATA to the folder of real surveys")
    return folder


@pytest.fixture
def cli(capsys):
    """Run a command in this process and return (exit status, stdout, stderr)."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run
