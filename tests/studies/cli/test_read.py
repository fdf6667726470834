import doctest
import inspect
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.studies.cli.table_options import OPTIONS

PAGE = (Path(__file__).parents[3] / "docs" / "tables.md").read_text("utf-8")
COUNTS = "population,time,answer,count\n=a,1,1,5\n=a,1,2,15\n=a,2,1,7\n=a,2,2,3\n"
POLITICS = (
    'Extremely Liberal,Liberal,Slightly Liberal,"Moderate, Middle of the Road",'
    "Slightly Conservative,Conservative,Extremely Conservative"
)


@pytest.fixture
def read(cli, tmp_path):
    def run(table, *options):
        (tmp_path / "table.csv").write_text(table, "utf-8")
        return cli("read", tmp_path / "table.csv", *options)

    return run


def test_the_table_goes_to_stdout_and_the_notes_to_stderr(read):
    status, out, err = read(COUNTS + "=a,2,,4\n")
    assert (status, out) == (0, "population,time,threshold,share,size\n'=a,1,1.5,0.25,20\n'=a,2,1.5,0.7,10\n")
    for words in ("1 population", "2 waves", "2 answers", "time unit", "Dropped 1 row with no answer"):
        assert words in err


def test_where_may_be_repeated(read):
    table = COUNTS + "b,1,1,1\nb,2,2,1\nc,1,1,1\nc,2,2,1\n"
    assert (
        "2 populations ('=a', 'c')" in read(table, "--where", "population==a", "--where", "population=c")[2]
    )


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (COUNTS, ["--count", "cuont"], "no column 'cuont'. Did you mean 'count'?"),
        (COUNTS.replace("15", "l5"), [], "Row 3, column 'count': 'l5' is not a number"),
        ("", [], "The table is empty"),
        (COUNTS, ["--where", "time=1"], "one wave only"),
        ("time,threshold,share\n1,1,.5\n1,2,.4\n2,1,.5\n", [], "Row 3, column 'share': '.4' is below"),
        (COUNTS.replace("15", "-15"), [], "Row 3, column 'count': '-15' is negative"),
        (COUNTS, ["--where", "time"], "COL=VALUE"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(table, options, message, read):
    status, out, err = read(table, *options)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_help_loads_no_heavy_library():
    code = "import sys, opinion_torch.cli.read; print({'torch', 'pandas', 'numpy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_command_function_and_page_have_the_same_options():
    names = list(OPTIONS)
    assert names == list(inspect.signature(ot.read_table).parameters)[1:]
    assert [name for name in names if f"`--{name.replace('_', '-')}" not in PAGE] == []


def test_the_example_in_the_docstring():
    (example,) = doctest.DocTestFinder().find(ot.read_table, globs={})
    results = doctest.DocTestRunner().run(example)
    assert results.attempted and not results.failed


def test_the_examples_in_the_docs(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = 0
    for block in re.findall(r"```console\n(.*?)```", PAGE, re.DOTALL):
        for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", block, re.MULTILINE):
            program, *arguments = shlex.split(command)
            if program == "cat":
                Path(arguments[0]).write_text(shown, "utf-8")
                continue
            status, out, err = cli(*arguments)
            assert status == 0, err
            assert shown in ("", err + out)
            commands += 1
    assert commands == PAGE.count("$ opinion-torch") >= 6
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert (names["met"]["seen"].tolist(), names["networked"]["seen"].tolist()) == ([5, 9, 1], [5, 5, 5])
    assert names["data"].shares.shape == (1, 2, 2)


@pytest.mark.parametrize(
    ("command", "waves", "check"),
    [
        (
            "clinicians.csv --population trial --waves response_1,response_2,response_3 --scale 0 100 "
            "--where net=Social",
            56 * 3,
            None,
        ),
        (
            "ess.csv --where topic=lrscale --population cntry --time year --answer attitude --count dweight",
            223,
            ("population == 'DE' and time == 2002 and threshold == 5.5", 0.76573, 2698.75),
        ),
        (
            f"gss_polviews.csv --time year --answer polviews --weight wtssps --answers '{POLITICS}'",
            9,
            ("time == 1974 and threshold == 3.5", 0.30516, 1173.6),
        ),
        ("brexit_polls.csv --time enddate --answers remain,undecided,leave --size samplesize", 76, None),
        (
            "impeachment_polls.csv --where Category=impeach_and_remove --time End --answers No,Unsure,Yes "
            "--size SampleSize",
            114,
            None,
        ),
        (
            "yougov_tracker.xlsx --sheet 'All adults' --answers 'Oppose,No opinion,Support' "
            "--size 'Unweighted base'",
            76,
            None,
        ),
        (
            "approval_polls.csv --time poll_end --population president --size sample_size "
            "--answers disapproval,no_opinion,approval",
            5642,  # without three polls that add up to 112% and more, of which one has a date to itself
            None,
        ),
        (
            "clinicians_long.csv --population experimental_cond,trial_id,patient_demo --person clinician_id "
            "--time round --wave-order Initial,Second,Final --answer numans --scale 0 100",
            28 * 3,
            None,
        ),
        (
            "estimates.csv --population group_number,task --waves response_1,response_2,response_3 --axis log",
            152 * 3,
            None,
        ),
        ("gss_panel.csv --population panel --person person --time wave --answer polviews", 3 * 3, None),
    ],
    ids=[
        "clinicians",
        "ess",
        "gss",
        "brexit",
        "impeachment",
        "yougov",
        "approval",
        "long",
        "estimates",
        "panel",
    ],
)
def test_real_surveys(command, waves, check, real_data, cli, read):
    file, *options = shlex.split(command)
    status, out, _ = cli("read", real_data / file, *options)
    frame = pd.read_csv(io.StringIO(out))
    assert (status, frame.groupby(["population", "time"]).ngroups) == (0, waves)
    assert read(out)[1] == out
    if check:
        assert frame.query(check[0])[["share", "size"]].squeeze().tolist() == pytest.approx(
            check[1:], rel=2e-5
        )


def test_read_splits_arms_as_fit_does(cli, tmp_path):
    path = tmp_path / "trial.csv"
    path.write_text("arm,table,a,b\n=x,1,1,2\n=x,1,3,2\ny,1,1,1\ny,1,3,3\ny,1,2,2\n")
    status, out, notes = cli("read", path, "--waves", "a,b", "--population", "table", "--compare", "arm")
    assert (status, out.splitlines()[0]) == (0, "population,time,threshold,share,size,arm")
    assert {line.split(",", 4)[4] for line in out.splitlines()[1:]} == {"2,'=x", "3,y"}
    assert "Found 2 arms: '=x' (populations: 1), 'y' (populations: 1)." in notes
    assert "y: The effective size of a wave is 3." in notes


DESIGN = "hall,week,x1,x2,s,y1,y2,t\n" + "".join(
    f"{hall},{week},{row}\n" for hall in "NS" for week in "12" for row in ("1,2,3,5,4,2", "4,3,1,2,77,88")
)


def test_repeated_options_add_to_their_lists(read):
    questions = "--waves x1,x2 --waves y1,y2 --shown s --shown t --scale 1 5 --scale 1 5"
    repeated = read(
        DESIGN, *f"{questions} --population hall --missing 77 --population=week --missing 88".split()
    )
    assert repeated == read(DESIGN, *f"{questions} --population hall,week --missing 77,88".split())
    assert "Found 8 populations ('N / 1 / x1', 'N / 1 / y1'" in repeated[2]
    assert (
        "Found 4 arms: 'N / 1'"
        in read(DESIGN, "--waves", "x1,x2", "--compare", "hall", "--compare", "week")[2]
    )


@pytest.mark.parametrize(
    ("once", "again"),
    [
        ("--waves x1,x2", "--waves x1,x2"),
        ("--waves x1,x2 --shown s", "--waves x1,x2 --shown s"),
        ("--waves x1,x2 --population hall,week", "--population hall"),
        ("--time week --answer x1", "--waves="),
        ("--time week --answer x1 --missing 77", "--missing="),
    ],
)
def test_an_option_that_adds_nothing_changes_nothing(once, again, read):
    found = read(DESIGN, *once.split(), *again.split())
    assert found[0] == 0 and found == read(DESIGN, *once.split())


def test_arms_within_whole_groups_are_counted_and_the_shares_printed_once(read):
    options = ["--waves", "x1,x2", "--population", "hall"]
    status, out, notes = read(DESIGN, *options, "--compare", "week")
    assert (status, out) == read(DESIGN, *options)[:2]
    assert "Found 2 arms: '1' (people: 4), '2' (people: 4)." in notes
