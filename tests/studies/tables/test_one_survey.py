"""One invented survey, in every layout, file type and spelling."""

import sys
import unicodedata
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.training.data.calendar import Calendar

NAMES = ["Nörd", "Süd"]
DATES = pd.to_datetime(["2024-01-01", "2024-01-15", "2024-02-12"])
LABELS = ["Disagree", "Neither, really", "Agree"]
COUNTS = np.array(
    [
        [[1200, 500, 300], [1000, 0, 1000], [250, 650, 1100]],
        [[100, 300, 600], [150, 350, 500], [205, 395, 400]],
    ]
)
SIZES = COUNTS.sum(2)
SURVEY = replace(
    ot.Observations.from_shares(
        (COUNTS.cumsum(2) / SIZES[..., None])[..., :2],
        [0, 2, 6],
        [1.5, 2.5],
        scale=(0.5, 3.5),
        sizes=SIZES,
        populations=NAMES,
    ),
    calendar=Calendar(datetime(2024, 1, 1), "week"),
)
LONG = pd.DataFrame(
    {"count": COUNTS.ravel()},
    pd.MultiIndex.from_product([NAMES, DATES, [1, 2, 3]], names=["population", "time", "answer"]),
).reset_index()
SHARES = LONG.assign(size=SIZES.repeat(3), share=LONG["count"] / SIZES.repeat(3)).drop(columns="count")
LABELLED = LONG.assign(answer=LABELS * 6)
PEOPLE = LONG.loc[LONG.index.repeat(LONG["count"])].drop(columns="count").reset_index(drop=True)
WIDE = pd.DataFrame(SHARES["share"].to_numpy().reshape(6, 3), columns=LABELS).assign(
    population=np.repeat(NAMES, 3), day=[*DATES] * 2, n=SIZES.ravel()
)
TRACKER = pd.DataFrame(
    [
        [name, label, *row]
        for name, counts, sizes in zip(NAMES, COUNTS, SIZES)
        for label, row in zip([*LABELS, "Base"], [*(counts.T / sizes), sizes])
    ],
    columns=["population", "Do you agree?", *DATES.strftime("%Y-%m-%d")],
)
CUMULATIVE = SHARES.assign(
    threshold=SHARES["answer"] + 0.5, share=(COUNTS.cumsum(2) / SIZES[..., None]).ravel()
).drop(columns="answer")
LAYOUTS = {
    "cumulative": (CUMULATIVE.query("threshold < 3"), {}),
    "cumulative up to the whole": (CUMULATIVE, {"scale": (1, 3)}),
    "counts": (LONG, {}),
    "counts without the zero": (LONG.query("count > 0"), {}),
    "labelled counts": (LABELLED, {"answers": LABELS}),
    "shares": (SHARES, {}),
    "answer columns": (WIDE, {"time": "day", "answers": 'Disagree,"Neither, really",Agree', "size": "n"}),
    "tracker": (TRACKER, {"answers": LABELS, "size": "Base"}),
}


def text(frame, number=None, date="%Y-%m-%d", **style):
    """CSV, with every count, size and share spelled by `number`."""
    numeric = [name for name in frame.select_dtypes("number") if number and name != "answer"]
    frame = frame.assign(**{name: frame[name].map(number) for name in numeric})
    return frame.to_csv(index=False, date_format=date, lineterminator="\n", **style)


def grouped(marks):
    return lambda value: f"{value:,g}".translate(str.maketrans(",.", marks))


SPELLINGS = {
    "plain": text,
    "byte-order mark": lambda frame: text(frame).encode("utf-8-sig"),
    "UTF-16 with tabs": lambda frame: text(frame, sep="\t").encode("utf-16"),
    "UTF-16 without a mark": lambda frame: text(frame).encode("utf-16-be"),
    "cp1252": lambda frame: text(frame).encode("cp1252"),
    "decomposed accents": lambda frame: unicodedata.normalize("NFD", text(frame)),
    "Windows line ends": lambda frame: text(frame).replace("\n", "\r\n"),
    "old Mac line ends": lambda frame: text(frame).replace("\n", "\r"),
    "decimal commas": lambda frame: text(frame, sep=";", decimal=","),
    "declared separator": lambda frame: "sep=;\n" + text(frame, sep=";"),
    "thousands commas": lambda frame: text(frame, grouped(",.")),
    "thousands spaces": lambda frame: text(frame, grouped("\u202f,"), sep=";"),
    "stray spaces": lambda frame: text(frame, sep="|").replace("|", " | "),
    "capitals": lambda frame: text(frame.rename(columns=str.upper)).replace("Agree", "AGREE"),
    "titles and footnotes": lambda frame: (
        f"Our poll\nExported,2024-03-01\n\n{text(frame)},,\nSource: invented, 2024\n* Adults only\n"
    ),
    "blank rows": lambda frame: text(frame).replace("\n", "\n \n"),
    "shuffled": lambda frame: text(frame.sample(frac=1, random_state=0)),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_spelling(layout, spelling, read, assert_same):
    frame, options = LAYOUTS[layout]
    assert_same(read(SPELLINGS[spelling](frame), **options), SURVEY)


@pytest.mark.parametrize("kind", ["frame", "xlsx", "parquet"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_with_typed_cells(layout, kind, tmp_path, assert_same):
    frame, options = LAYOUTS[layout]
    path = tmp_path / f"survey.{kind}"
    if kind == "xlsx":
        frame.to_excel(path, index=False, startrow=2, startcol=1)
    elif kind == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(path)
    assert_same(ot.read_table(frame if kind == "frame" else path, **options), SURVEY)


@pytest.mark.parametrize("spelling", ["plain", "decimal commas", "titles and footnotes", "UTF-16 with tabs"])
def test_respondents(spelling, read, assert_same):
    assert_same(read(SPELLINGS[spelling](PEOPLE.assign(w=0.25)), weight="w"), SURVEY)


@pytest.mark.parametrize("spelling", ["plain", "capitals", "titles and footnotes"])
def test_a_column_for_each_wave(spelling, read):
    panel = pd.DataFrame(
        {name: wave["answer"].to_numpy() for name, (_, wave) in zip("abc", PEOPLE.groupby("time"))}
    ).assign(population=np.repeat(NAMES, SIZES[:, 0]))
    data = read(SPELLINGS[spelling](panel), waves="a,b,c")
    assert data.times.tolist() == [[0, 1, 2]] * 2
    assert data.shares.equal(SURVEY.shares) and data.sizes.equal(SURVEY.sizes)


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%d-%b-%y", "%B %d, %Y"),
        *("%A, %dth of %B %Y", "%d%b%Y", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p"),
    ],
)
def test_date_spellings(form, read, assert_same):
    assert_same(read(text(LONG, date=form)), SURVEY)


@pytest.mark.parametrize("spell", ["{:g}".format, "{:g}%".format, "{:g} %".format])
def test_percentages(spell, read, assert_same):
    wide = WIDE.assign(**{label: (100 * WIDE[label]).map(spell) for label in LABELS})
    assert_same(read(text(wide), time="day", answers=LABELS, size="n"), SURVEY)
    assert_same(read(text(CUMULATIVE.assign(share=(100 * CUMULATIVE["share"]).map(spell)))), SURVEY)


def test_thousands_points_are_settled_by_another_column(read, assert_same):
    assert_same(read(text(SHARES, grouped(".,"), sep=";")), SURVEY)


def test_frames_with_an_index_or_ordered_categories(assert_same):
    assert_same(ot.read_table(LONG.set_index(["population", "time"])), SURVEY)
    assert_same(
        ot.read_table(LONG.pivot(index=["population", "answer"], columns="time", values="count")), SURVEY
    )
    data = ot.read_table(LABELLED.astype({"answer": pd.CategoricalDtype(LABELS, ordered=True)}))
    assert_same(data, SURVEY)
    assert data.answers == tuple(LABELS)


@pytest.mark.parametrize("suffix", [".dta", ".sav"])
@pytest.mark.parametrize("options", [{"missing": 99}, {"missing": "refused", "answers": LABELS}])
def test_value_labels_answer_to_code_and_label(suffix, options, tmp_path, assert_same):
    frame = pd.concat([LONG, LONG[:1].assign(answer=99)], ignore_index=True)
    frame["population"] = frame["population"].map(NAMES.index)
    labels = {"answer": {**dict(enumerate(LABELS, 1)), 99: "Refused"}, "population": dict(enumerate(NAMES))}
    path = tmp_path / f"survey{suffix}"
    if suffix == ".dta":
        frame.to_stata(
            path, write_index=False, version=118, value_labels=labels, convert_dates={"time": "td"}
        )
    else:
        pytest.importorskip("pyreadstat").write_sav(frame, str(path), variable_value_labels=labels)
    data = ot.read_table(path, **options)
    assert_same(data, SURVEY)
    assert data.answers == tuple(LABELS)


@pytest.mark.parametrize(("suffix", "package"), [(".sav", "pyreadstat"), (".parquet", "pyarrow")])
def test_an_absent_extra_names_the_install_command(suffix, package, read, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read("x", suffix)


def test_sheets(tmp_path, assert_same):
    path = tmp_path / "survey.XLSX"
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["An invented survey"]}).to_excel(book, sheet_name="Notes", index=False)
        LONG.to_excel(book, sheet_name="Results", index=False)
    assert_same(ot.read_table(path, sheet="results"), SURVEY)
    with pytest.raises(ValueError, match=r"--sheet.*'Results'"):
        ot.read_table(path)
    with pytest.raises(ValueError, match="Did you mean 'Results'"):
        ot.read_table(path, sheet="Reslts")
