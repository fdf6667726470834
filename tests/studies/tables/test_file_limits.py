"""Small files that stand for large tables, and the process that guards against their parsers."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

import opinion_torch as ot
from opinion_torch.studies.tables.files import counting, guard, statistical
from opinion_torch.studies.tables.limits import LIMITS

FRAME = pd.DataFrame({"time": [1, 2] * 50, "answer": [1, 2, 3, 4] * 25, "population": "x" * 1000})


def zipped(parts):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


def xlsx(more=""):
    FRAME.to_excel(file := io.BytesIO(), index=False)
    with zipfile.ZipFile(file) as book:
        end = b"</sheetData>"
        return zipped({name: book.read(name).replace(end, more.encode() + end) for name in book.namelist()})


def ods(copies, words="1"):
    pytest.importorskip("python_calamine")
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'.format
    rows = "".join(
        f'<table:table-row table:number-rows-repeated="{count}">{cell(time)}{cell(answer)}</table:table-row>'
        for count, time, answer in ((1, "time", "answer"), (1, 1, 2), (copies, 2, words))
    )
    sheet = f'<office:spreadsheet><table:table table:name="a">{rows}</table:table></office:spreadsheet>'
    return zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": "<manifest:manifest/>",
            "content.xml": f"<office:document-content><office:body>{sheet}</office:body></office:document-content>",
        }
    )


def saved(suffix, folder):
    path = folder / f"table{suffix}"
    if suffix == ".sav":
        pytest.importorskip("pyreadstat").write_sav(FRAME, str(path))
    elif suffix == ".dta":
        FRAME.to_stata(path, version=117, convert_strl=["population"], write_index=False)
    elif suffix == ".parquet":
        pytest.importorskip("pyarrow")
        FRAME.to_parquet(path)
    else:
        path.write_bytes(ods(100, "x" * 1000) if suffix == ".ods" else xlsx())
    return path


@pytest.mark.parametrize("suffix", [".xlsx", ".ods", ".dta", ".sav", ".parquet"])
@pytest.mark.parametrize("limit", ["cells", "characters"])
def test_cells_and_repeated_text_are_counted(suffix, limit, tmp_path, monkeypatch):
    limit = "bytes" if (suffix, limit) == (".sav", "characters") else limit
    path = saved(suffix, tmp_path)
    monkeypatch.setitem(LIMITS, limit, 150 if limit == "cells" else 90_000)
    if limit == "bytes":
        monkeypatch.setattr("opinion_torch.studies.tables.files.packing.check_limit", lambda *_: None)
    with pytest.raises(ValueError, match=f"{limit}, but the limit"):
        ot.read_table(path)


@pytest.mark.parametrize("batch", [1, 1000], ids=["here", "guarded"])
def test_parquet_text_that_only_might_pass_the_limit_is_read(batch, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "characters", 102_000)
    monkeypatch.setattr(statistical, "_BATCH", batch)
    assert ot.read_table(saved(".parquet", tmp_path)).sizes.tolist() == [[50, 50]]


def test_only_the_cells_that_are_kept_count_in_text(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "cells", 8)
    table = "time,answer,a,b\n1,1,0,0\n1,2,0,0\n2,1,0,0\n2,2,0,0\n"
    assert read(table).sizes.tolist() == [[2, 2]]
    with pytest.raises(ValueError, match="has 12 cells"):
        read(table, population="a")


@pytest.mark.parametrize(
    ("row", "found"),
    [("," * 200, "201"), ("," * 5000, "at least 1,000"), (('"\n"' + "," * 60) * 9, "at least 120")],
)
def test_a_wide_row_of_text(row, found, read, monkeypatch):
    monkeypatch.setitem(LIMITS, "columns", 100)
    monkeypatch.setattr(counting, "PIECE", 1000)
    with pytest.raises(ValueError, match=f"has {found} columns"):
        read(f"time,answer\n{row}\n")


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ('<row r="2000000000"><c><v>1</v></c></row>', "2,000,000,000 rows"),
        ("<row r='2000000000'><c><v>1</v></c></row>", "1,001 rows"),
        ('<row><c r="XFD1"><v>1</v></c></row>' * 9, "cells"),
        (f"<row>{'<c/>' * 9000}</row>", "objects"),
    ],
    ids=["far", "far and oddly quoted", "sparse", "wide"],
)
def test_an_xlsx_sheet_that_stands_for_more(more, words, read, monkeypatch):
    for limit, most in (("rows", 1000), ("cells", 100_000), ("objects", 1000)):
        monkeypatch.setitem(LIMITS, limit, most)
    monkeypatch.setattr(counting, "PIECE", 10_000)
    with pytest.raises(ValueError, match=f"^The table has .*{words}"):
        read(xlsx(more), ".xlsx")


@pytest.mark.parametrize(
    "pack", [gzip.compress, bz2.compress, lzma.compress, lambda raw: zipped({"a.csv": raw})]
)
def test_growth_is_limited_only_for_large_contents(pack, read, monkeypatch):
    content = pack(b"time,answer\n1,1\n2,2\n" + b"\n" * 200_000)
    assert read(content).sizes.tolist() == [[1, 1]]
    monkeypatch.setitem(LIMITS, "bytes at any ratio", 1000)
    with pytest.raises(ValueError, match="for one that grows more than"):
        read(content)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_a_parser_that_aborts_for_want_of_memory(read, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes of memory", 100_000_000)
    with pytest.raises(ValueError, match=r"does not fit in the memory.*0\.1 GB\. Save only"):
        read(ods(20_000, "x" * 20_000), ".ods")


def test_an_oversized_ods_sheet_is_not_called_damaged(read):
    with zipfile.ZipFile(io.BytesIO(ods(1_000_000))) as book:
        parts = {name: book.read(name) for name in book.namelist()}
    wide = parts["content.xml"].replace(
        b"<table:table-cell", b'<table:table-cell table:number-columns-repeated="500"'
    )
    with pytest.raises(ValueError, match=r"is too large|does not fit in the memory"):
        read(zipped(parts | {"content.xml": wide}), ".ods")


def test_an_ods_sheet_is_not_cut_short_in_silence(read):
    with pytest.raises(ValueError, match=r"limit.* (1,048,576|10,000,000)"):
        read(ods(20_000_000), ".ods")


def test_the_guard_works_from_threads_and_leaves_no_process(read, monkeypatch):
    children, start = [], guard._started
    monkeypatch.setattr(guard, "_started", lambda: children.append(child := start()) or child)
    with ThreadPoolExecutor(3) as pool:
        sizes = list(pool.map(lambda copies: read(ods(copies), ".ods").sizes.tolist(), [1, 2, 3]))
    assert sizes == [[[1, 1]], [[1, 2]], [[1, 3]]]
    with pytest.raises(ValueError, match="no sheet"):
        read(ods(1), ".ods", sheet="b")
    assert [child.returncode is not None for child in children] == [True] * 4


@pytest.mark.parametrize("executable", ["", "absent/python", "host_python"])
def test_files_are_read_where_no_process_can_start(executable, read, monkeypatch, tmp_path):
    (tmp_path / "host_python").write_text("#!/bin/sh\nexit 1\n")
    (tmp_path / "host_python").chmod(0o755)
    monkeypatch.setattr(sys, "executable", executable and str(tmp_path / executable))
    assert read(ods(2), ".ods").sizes.tolist() == [[1, 2]]


@pytest.mark.parametrize("step", ["files.sources.table_from_frame", "reader.assemble"])
def test_running_out_of_memory_is_a_refusal(step, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(f"opinion_torch.studies.tables.{step}", exhausted)
    for read in (ot.read_table, lambda frame: ot.read_arms(frame, "population")):
        with pytest.raises(ValueError, match=r"does not fit in memory.*Save only"):
            read(FRAME)
