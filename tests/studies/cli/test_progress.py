"""What a long fit shows, and how its limits are raised."""

import logging
import re

import pytest

from opinion_torch.studies.cli import display
from opinion_torch.studies.inference.search import progress

QUICK = ["--cells", 22, "--response-noise", 0, "--edges", "0,11"]


@pytest.fixture
def table(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("simulate", "--populations", 2, "--waves", 3, "--out", "polls.csv")
    return "polls.csv"


def test_every_stage_is_shown_in_order_with_what_is_done(cli, table, monkeypatch):
    monkeypatch.setattr(display, "QUIET_SECONDS", 0)
    status, out, shown = cli("fit", table, *QUICK, "--bootstrap", 20, "--penalty", "smooth")
    numbers = [int(number) for number in re.findall(r"stage (\d) of 6", shown)]
    assert (status, numbers, set(numbers)) == (0, sorted(numbers), {1, 2, 3, 4, 5, 6})
    assert "stage 1 of 6, fitting: 7 of 8 done (start 1, step 1, loss" in shown
    assert "intervals: 13 of 20 done" in shown
    assert "stage" not in out
    assert (progress.LOG.handlers, progress.LOG.level) == ([], logging.NOTSET)


def test_the_time_left_follows_from_the_pace_so_far(monkeypatch, capsys):
    now = [0.0]
    monkeypatch.setattr(display.time, "monotonic", lambda: now[0])
    with display.showing_progress("[arm] "):
        for _ in progress.counted(progress.VALIDATION, (now.append(now.pop() + 3) for _ in range(4)), 4):
            pass
    assert capsys.readouterr().err.splitlines() == [
        "[arm] stage 4 of 6, held-out error: 2 of 4 done, about 6 s left in this stage",
        "[arm] stage 4 of 6, held-out error: 4 of 4 done",
    ]


@pytest.mark.parametrize("flag", ["--max-steps", "--max-work"])
def test_a_refusal_names_the_flag_that_lifts_it(cli, table, flag):
    status, _, error = cli("fit", table, *QUICK, flag, 10)
    assert (status, f"raise the limit with {flag}" in error) == (2, True)


def test_a_limit_is_kept_with_the_run_and_a_forecast_can_raise_it(cli, table):
    assert cli("fit", table, *QUICK, "--max-steps", 2000, "--out", "run")[0] == 0
    status, _, error = cli("forecast", "run", "--at", 3000)
    assert (status, "over the limit of 2e+03" in error, "--max-steps" in error) == (2, True, True)
    assert cli("forecast", "run", "--at", 3000, "--max-steps", "1e4")[0] == 0
