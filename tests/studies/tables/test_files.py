"""Compressed files, R, other spreadsheets, the habits of exporters, and several files at once."""

import bz2
import gzip
import io
import lzma
import re
import struct
import sys
import zipfile
from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.studies.tables.files import early, packing
from opinion_torch.studies.tables.limits import LIMITS

FRAME = pd.DataFrame({"time": [1, 1, 2, 2], "answer": [1, 2, 1, 2], "count": [10, 30, 25, 25]})
TEXT = FRAME.to_csv(index=False).encode()
ROWS = [["A title"], [], list(FRAME), *FRAME.to_numpy().tolist()]
SHARES = [[[0.25], [0.5]]]


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def xlsx(frame=FRAME):
    frame.to_excel(file := io.BytesIO(), index=False)
    return file.getvalue()


def ods(rows, repeat=1):
    def cell(value):
        kind = 'string"' if isinstance(value, str) else f'float" office:value="{value}"'
        return f'<table:table-cell office:value-type="{kind}><text:p>{value}</text:p></table:table-cell>'

    start = f'<table:table-row table:number-rows-repeated="{repeat}">'
    body = "".join(
        f"{start}{''.join(map(cell, row)) or '<table:table-cell/>'}</table:table-row>" for row in rows
    )
    sheet = f'<office:spreadsheet><table:table table:name="a">{body}</table:table></office:spreadsheet>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:document-content><office:body>{sheet}</office:body></office:document-content>",
        }
    )


def words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def r_pairs(pairs):
    return b"".join(
        words(0x402, 1, 0x40009, len(tag)) + tag.encode() + value for tag, value in pairs.items()
    ) + words(254)


def r_vector(values, **attributes):
    """A vector as R serialises it (R Internals, section 1.8), with "_" for "." in `row.names`."""
    kind, pack = {
        int: (13, words),
        float: (14, lambda value: struct.pack(">d", value)),
        str: (16, lambda value: words(0x8009, len(value.encode())) + value.encode()),
        bytes: (19, bytes),
    }[type(values[0])]
    flags = kind | 0x200 * bool(attributes) | 0x100 * ("Class" in attributes)
    pairs = {name.lower().replace("row_", "row."): value for name, value in attributes.items()}
    return words(flags, len(values)) + b"".join(map(pack, values)) + (r_pairs(pairs) if pairs else b"")


def r_frame(**columns):
    kinds, rows = r_vector(["tbl_df", "data.frame"]), r_vector([R_NA, -4])
    return r_vector(list(columns.values()), names=r_vector(list(columns)), Class=kinds, row_names=rows)


R_NA, R_START = -(2**31), b"X\n" + words(2, 0x40000, 0x20300)
R_COUNTS = r_frame(**{name: r_vector(FRAME[name].tolist()) for name in FRAME})


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".csv.gz", lambda: gzip.compress(TEXT)),
        (".csv.bz2", lambda: bz2.compress(TEXT)),
        (".xz", lambda: lzma.compress(TEXT)),
        (".xlsx.gz", lambda: gzip.compress(xlsx())),
        (
            ".zip",
            lambda: zipped({"../d/a.csv": TEXT, "README.txt": "Hi", "__MACOSX/._a.csv": "x", "b.pdf": "x"}),
        ),
        (".zip", lambda: zipped({"a.xlsx": xlsx()})),
        (".csv", xlsx),
    ],
)
def test_packed_files(suffix, content, read):
    assert read(content(), suffix).shares.tolist() == SHARES


def test_an_archive_with_several_tables(read):
    content = zipped({"x/a.csv": TEXT.replace(b"30", b"90"), "x/b.csv": TEXT})
    with pytest.raises(ValueError, match=r"several tables: 'x/a\.csv', 'x/b\.csv'.*--sheet"):
        read(content, ".zip")
    assert read(content, ".zip", sheet="b.csv").shares.tolist() == SHARES


@pytest.mark.parametrize(
    ("suffix", "pack"),
    [(".gz", gzip.compress), (".rds", lzma.compress), (".zip", lambda raw: zipped({"a.csv": raw}))],
)
def test_unpacking_stops_at_the_limit(suffix, pack, read, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 20_000)
    monkeypatch.setattr(packing, "PIECE", 1000)
    with pytest.raises(ValueError, match=r"at least (21|1,000),000 bytes, but the limit"):
        read(pack(b"1,1\n" * 250_000), suffix)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".dta", ".sav", ".parquet"])
@pytest.mark.parametrize("limit", ["populations", "distinct times", "distinct answers", "rows"])
def test_limits_are_checked_before_the_whole_file_is_parsed(suffix, limit, tmp_path, monkeypatch):
    frame = pd.DataFrame({"population": range(90), "time": range(90), "answer": [f"x{k}" for k in range(90)]})
    path = tmp_path / f"large{suffix}"
    if suffix == ".sav":
        pytest.importorskip("pyreadstat").write_sav(frame, str(path))
    elif suffix == ".dta":
        frame.to_stata(path)
    else:
        pytest.importorskip("pyarrow")
        getattr(frame, {".csv": "to_csv", ".xlsx": "to_excel", ".parquet": "to_parquet"}[suffix])(path)
    monkeypatch.setitem(LIMITS, limit, 10)
    monkeypatch.setattr(early, "FIRST_ROWS", 20)
    # The other formats say how many rows they have.
    found = "at least 20" if limit != "rows" else "at least 91" if suffix in (".csv", ".xlsx") else "90"
    with pytest.raises(ValueError, match=f"has {found} {limit}"):
        ot.read_table(path)


def test_rows_left_out_do_not_count_toward_a_limit(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "populations", 10)
    monkeypatch.setattr(early, "FIRST_ROWS", 20)
    table = "population,time,answer\n" + "".join(f"p{k},1,1\np{k},2,2\n" for k in range(60))
    assert read(table, where="population=p59").populations == ("p59",)


def test_xlsx_with_a_timestamp_that_is_not_iso(read):
    with zipfile.ZipFile(io.BytesIO(xlsx())) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    parts["docProps/core.xml"], changed = re.subn(rb"T\d\d:", b"T 7:", parts["docProps/core.xml"])
    assert changed and read(zipped(parts), ".xlsx").shares.tolist() == SHARES


def test_xls_and_ods(read, said, monkeypatch):
    pytest.importorskip("python_calamine")
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("a")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells):
            sheet.write(row + 1, column + 1, cell)
    book.save(file := io.BytesIO())
    for data, header in ((read(file.getvalue(), ".xls"), 4), (read(ods(ROWS), ".ods"), 3)):
        assert data.shares.tolist() == SHARES and said(data, f"which is row {header}")
    monkeypatch.setitem(LIMITS, "rows", 100)
    with pytest.raises(ValueError, match="700 rows"):
        read(ods(ROWS, repeat=100), ".ods")


def test_rds_and_rda(read):
    pytest.importorskip("rdata")
    assert read(gzip.compress(R_START + R_COUNTS), ".rds").shares.tolist() == SHARES
    workspace = b"RDX2\n" + R_START + r_pairs({"n": r_vector([3]), "polls": R_COUNTS, "copy": R_COUNTS})
    with pytest.raises(ValueError, match="several tables: 'polls', 'copy'"):
        read(workspace, ".RData")
    assert read(bz2.compress(workspace), ".rda", sheet="polls").shares.tolist() == SHARES
    with pytest.raises(ValueError, match="no data frame"):
        read(R_START + r_vector([3]), ".rds")


@pytest.mark.parametrize("native", [b"ASCII", b"US-ASCII", b"ANSI_X3.4-1968"])
def test_text_from_an_r_without_an_encoding_is_utf_8(native, read):
    pytest.importorskip("rdata")
    start = b"X\n" + words(3, 0x40000, 0x30500, len(native)) + native
    names = r_vector(["Süd"] * 4).replace(words(0x8009), words(9))
    frame = r_frame(population=names, time=r_vector([1, 1, 2, 2]), answer=r_vector([1, 2, 1, 2]))
    assert read(start + frame, ".rds").populations == ("Süd",)


def test_an_unused_column_of_lists_spoils_nothing():
    frame = FRAME.assign(answer=["1.250", "2.750"] * 2)
    frame.insert(0, "tags", [[1], [2], [], [3]])
    assert ot.read_table(frame).scale == (1.25, 2.75)


def test_dates_factors_and_labels_from_r(read):
    pytest.importorskip("rdata")
    levels = r_vector(["Nö", "Yes"])
    frame = r_frame(
        time=r_vector([19_000.0, 19_000.0, 19_007.0, 19_007.0], Class=r_vector(["Date"])),
        moment=r_vector(
            [1e9, 1e9, 2e9, 2e9], Class=r_vector(["POSIXct", "POSIXt"]), tzone=r_vector(["Asia/Tokyo"])
        ),
        answer=r_vector([1, 2, R_NA, 2], levels=levels, Class=r_vector(["ordered", "factor"])),
        whole=r_vector([1, 2, R_NA, 2]),
        coded=r_vector(
            [1.0, 2.0, 3.0, 2.0],
            labels=r_vector([1.0, 2.0], names=levels),
            na_values=r_vector([3.0]),
            Class=r_vector(["haven_labelled_spss", "haven_labelled"]),
        ),
    )
    for answer, labels in (("answer", ("Nö", "Yes")), ("coded", ("Nö", "Yes")), ("whole", ("1", "2"))):
        data = read(R_START + frame, ".rds", answer=answer)
        assert (data.answers, data.sizes.tolist(), data.calendar.origin) == (
            labels,
            [[2, 1]],
            datetime(2022, 1, 8),
        )
    assert read(R_START + frame, ".rds", time="moment").calendar.origin == datetime(2001, 9, 9, 10, 46, 40)


@pytest.mark.parametrize(
    ("suffix", "module", "package"),
    [(".rds", "rdata", "rdata"), (".xls", "python_calamine", "python-calamine")],
)
def test_an_absent_extra_names_the_install_command(suffix, module, package, read, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}$"):
        read("x", suffix)


@pytest.mark.parametrize(
    ("suffix", "content"),
    [
        (".gz", gzip.compress(TEXT)),
        (".zip", zipped({"a.csv": TEXT})),
        (".rds", R_START + R_COUNTS),
        (".ods", ods(ROWS)),
    ],
    ids=["gz", "zip", "rds", "ods"],
)
def test_a_file_cut_short_is_called_damaged(suffix, content, read):
    pytest.importorskip({".rds": "rdata", ".ods": "python_calamine"}.get(suffix, "gzip"))
    with pytest.raises(ValueError, match="is damaged"):
        read(content[: len(content) * 2 // 3], suffix)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "frame"])
def test_qualtrics(kind, read):
    rows = [["Start Date", "First,\nhow much?", "And now?"], [f'{{"ImportId":"{name}"}}' for name in "abc"]]
    rows = [
        *rows[: 1 if kind == "xlsx" else 2],
        ["2021-01-01", 1, 2],
        ["2021-01-01", 2, 2],
        ["2021-01-02", 1, 1],
    ]
    frame = pd.DataFrame(rows, columns=["StartDate", "Q3", "Q7"])
    if kind == "frame":
        data = ot.read_table(frame, waves="Q3,Q7")
    else:
        data = read(xlsx(frame) if kind == "xlsx" else frame.to_csv(index=False), f".{kind}", waves="Q3,Q7")
    assert data.shares.tolist() == [[[2 / 3], [1 / 3]]]


def test_eurostat(read, said):
    lines = ["freq,unit,sex,lev,geo\\TIME_PERIOD\t2013 \t2018 \t2021 "]
    for keys, low, high in (
        ("F,{},QA", "10.0 b\t20.0 \t30.0 ep", "90.0 b\t80.0 \t70.0 ep"),
        ("M,{},QA", "40.0\t: c\t50.0", "60.0\t: \t50.0"),
    ):
        lines += [f"A,PC,{keys.format('LO')}\t{low}", f"A,PC,{keys.format('HI')}\t{high}"]
    data = read(gzip.compress("\n".join(lines).encode()), ".tsv.gz", answers="LO,HI")
    assert (
        data.populations == ("F", "M") and data.sizes is None and said(data, "flags on the values: b, c, ep")
    )
    np.testing.assert_allclose(data.shares[..., 0], [[0.1, 0.2, 0.3], [0.4, 0.5, np.nan]])
    assert read("\n".join(lines), answers="LO,HI", where="sex=M").times.tolist() == [[2013, 2021]]


def test_each_file_is_a_wave_in_the_order_given(tmp_path):
    (tmp_path / "z.csv").write_text("id,answer\n1,1\n2,1\n3,2\n")
    (tmp_path / "a.csv").write_text("Second wave\nANSWER;note;id\n2;x;3\n2;y;1\n")
    files = [tmp_path / "z.csv", tmp_path / "a.csv"]
    data = ot.read_table(files, person="id")
    assert data.times.tolist() == [[0, 1]] and data.people.answers.tolist() == [[0, 1], [0, -1], [1, 1]]
    with pytest.raises(ValueError, match=r"In z\.csv: There is no column 'note'"):
        ot.read_table(files, population="note")
    with pytest.raises(ValueError, match=r"Row 4 of a\.csv, column 'answer': '2' is not in"):
        ot.read_table(files, answers="1,3", where="id!=3")
    with pytest.raises(ValueError, match="named twice"):
        ot.read_table([*files, files[0]])


def test_files_with_times_are_stacked():
    assert ot.read_table([FRAME[2:], FRAME[:2]]).shares.tolist() == SHARES
    trackers = [pd.DataFrame({"q": ["a", "b"], year: [1, 3], year + 1: [2, 2]}) for year in (2001, 2005)]
    data = ot.read_table(trackers, answers="a,b")
    assert (data.times.tolist(), data.sizes.tolist()) == ([[2001, 2002, 2005, 2006]], [[4] * 4])
    with pytest.raises(ValueError, match="In table 2: There is no column 'time'"):
        ot.read_table([FRAME, FRAME.drop(columns="time")])


def test_files_that_code_their_labels_differently(tmp_path):
    files = [tmp_path / "1.dta", tmp_path / "2.dta"]
    for path, labels in zip(files, ({1: "No", 2: "Yes"}, {1: "Yes", 2: "No"})):
        pd.DataFrame({"answer": [1, 1, 1, 2]}).to_stata(path, value_labels={"answer": labels})
    with pytest.raises(ValueError, match="means 'No' in one file and 'Yes' in another"):
        ot.read_table(files)
    assert ot.read_table(files, answers="No,Yes").shares.tolist() == [[[0.75], [0.25]]]
