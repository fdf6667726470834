"""An option that a message suggests can be pasted as it stands, and gets the user further."""

import re
import shlex
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import typer

from opinion_torch._support.messages import _Option
from opinion_torch.studies.cli.table_options import with_table


def answers(*values):
    return "time,answer\n" + "".join(f"{time},{value}\n" for time in (1, 2) for value in values)


def labelled(path):
    labels = {"answer": {1: "No", 2: "Yes", 3: "Don't know"}}
    pd.DataFrame({"time": [1, 2] * 3, "answer": [1, 1, 2, 2, 3, 3]}).to_stata(path, value_labels=labels)


def archive(path):
    with zipfile.ZipFile(path, "w") as file:
        for name in ("first poll.csv", "second poll.csv"):
            file.writestr(name, answers(1, 2))


WIDE = "--answers a,b"
CASES = {
    "negative codes": (answers(-8, -3, *range(0, 101, 20)), ""),
    "codes and words": (answers(*range(6), 77, 99, "Won't say", '"No, thanks"'), "--missing 99"),
    "many digits": (answers(20, 30, 45.5, 987654321.125), "--scale 0 50"),
    "many outliers": (answers(*range(50)), "--scale 0 10"),
    "a far estimate": (answers(*range(10, 200, 10), 90_000), ""),
    "negative on a log axis": (answers(-2.5, -1.5, 2, 3, 4), "--axis log"),
    "a median of zero": (answers(0, 0, 0, 1, 2), "--axis log"),
    "no spread": ("time,answer\n1,2\n1,2\n2,1\n2,3\n", "--axis standard"),
    "crowded": (answers(*range(1, 40), 90, 200, 450, 1000), ""),
    "unlisted labels": (answers("a", "b", "Can't say", "?"), "--answer answer --answers a,b"),
    "labelled": (labelled, "", ".dta"),
    "several tables": (archive, "", ".zip"),
    "a sign for no value": ("time,a,b\n1,*,100\n2,<1,99\n3,5,95\n", WIDE),
    "nearly an answer": ("q,2020,2021\nagree,1,2\nagreed,1,1\nnot,3,4\n", "--answers not,agree"),
    "counts near 100": ("time,a,b\n1,40,50\n2,45,50\n", WIDE),
    "no year": ("Field days,Year,a,b\nMay 6-9,2019,4,6\nJun 1-2,2019,5,5\n", f"{WIDE} --time 'Field days'"),
    "start and end": (
        "s,e,a,b\n2019-05-06,2019-05-09,4,6\n2019-06-01,2019-06-02,5,5\n",
        f"{WIDE} --time s,e",
    ),
    "day or month": ("time,a,b\n01/02/2019,4,6\n03/04/2019,5,5\n", WIDE),
    "decimal mark": ("time;a;b\n1;1,200;900\n2;800;700\n", WIDE),
    "waves in words": ("time,a,b\nafter talk,4,6\nbefore talk,5,5\n", WIDE),
    "an unlisted wave": ("time,a,b\nx,4,6\ny,5,5\ndry run,1,1\n", f"{WIDE} --wave-order x,y"),
    "unused advice": ("a,tip,b\n1,2,1\n2,3,2\n", "--waves a,b"),
    "a code among the advice": ("a,tip,b\n1,99,1\n2,3,2\n4,2,3\n", "--waves a,b --shown tip"),
    "weights and panels": ("a,b,weight\n1,2,1\n2,3,2\n", "--waves a,b"),
}


def amended(*parts):
    """The options in all parts, of which a later one takes the place of an earlier one with its name."""
    options = (option for part in parts for option in re.split(r" (?=--)", part) if option)
    return " ".join({option.split()[0]: option for option in options}.values())


@pytest.mark.parametrize("case", CASES)
def test_each_suggestion_gets_the_user_further(case, cli, tmp_path, monkeypatch):
    table, given, *suffix = CASES[case]
    path = tmp_path / f"table{suffix[0] if suffix else '.csv'}"
    table(path) if callable(table) else path.write_text(table)
    spelt, spell = [], _Option.__call__
    monkeypatch.setattr(_Option, "__call__", lambda *arguments: spelt.append(spell(*arguments)) or spelt[-1])

    def run(options):
        spelt.clear()
        status, _, message = cli("read", path, *shlex.split(options))
        offers = [offer for offer in dict.fromkeys(spelt) if offer in message]
        assert status in (0, 2) and all(f"{offer} " in message for offer in offers)  # no full stop to paste
        return status, message, offers

    _, message, offers = run(given)
    assert offers
    for offer in offers:
        status, after, more = run(amended(given, offer))
        assert offer not in more and after != message
        if status:  # the table has a second fault
            status, after, _ = run(amended(given, offer, more[0]))
        assert status == 0, after


def test_a_command_gets_the_first_of_several_files(tmp_path):
    files = [tmp_path / "b.csv", tmp_path / "a.csv"]
    for file in files:
        file.write_text("answer\n1\n2\n")
    received = []

    def command(data, file: Path):
        received.extend([file, data[""].times.tolist()])

    app = typer.Typer()
    app.command()(with_table(command))
    app(list(map(str, files)), standalone_mode=False)
    assert received == [files[0], [[0, 1]]]
