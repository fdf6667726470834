"""Uses each required dependency once, as a user would. `.ci/minimum` runs it on their oldest allowed versions."""

import contextlib
import io
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd

import opinion_torch as ot
from opinion_torch.studies.cli.main import app, main


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main([str(argument) for argument in arguments])
        except SystemExit as stop:
            assert not stop.code, arguments
    return printed.getvalue()


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    assert "forecast" in command("--help")
    for each in app.registered_commands:
        assert "Usage" in command(each.callback.__name__.replace("_", "-"), "--help")

    model = ("--edges", "0,4,11")
    command(
        "simulate", *model, "--values", "0.4,0.1", "--populations", 2, "--waves", 3, "--out", folder / "t.csv"
    )
    table = pd.read_csv(folder / "t.csv")
    table.assign(time=[f"2020-0{1 + time}-01" for time in table["time"]]).to_excel(
        folder / "t.xlsx", index=False
    )
    assert ot.read_table(folder / "t.xlsx").shares.equal(ot.read_table(folder / "t.csv").shares)

    quick = ("--cells", 22, "--starts", 1, "--response-noise", 0)
    command("fit", folder / "t.csv", *model, *quick, "--out", folder / "run")
    assert (folder / "run" / "report.html").exists() and any((folder / "run").glob("events.*"))
    assert "share" in command("forecast", folder / "run", "--at", 4)

    result = ot.load_result(folder / "run")
    assert ot.relative_error(result.kernel, ot.PiecewiseConstantKernel([0, 4, 11], [0.4, 0.1])) < 0.3
    with ThreadPoolExecutor(1) as pool:
        assert ot.validate(result, executor=pool).ratio_to_no_change < 1
print("The smoke test passed.")
