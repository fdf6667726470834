"""The parsers that may use up the memory or abort before anything can be counted, and the process that runs them.

Each is a generator that `guard.guarded` drives. This file is run as a script and imports nothing of the package,
so that it starts in a few hundredths of a second.
"""

import pickle
import sys
from collections.abc import Generator
from contextlib import suppress
from importlib import import_module
from itertools import islice
from typing import Any

Job = Generator[Any, Any, None]
READY = b"ready"  # the first reply, without which a failure is the interpreter's and not the file's


def workbook(path: str) -> Job:
    """Whether each sheet is visible; then the height and width of the sheet that is sent; then lists of its rows."""
    calamine = import_module("python_calamine")
    try:
        with open(path, "rb") as file:  # noqa: PTH123, because pathlib is slow to import
            book = calamine.CalamineWorkbook.from_filelike(file)
    except calamine.CalamineError:  # That tried every format. Going by the suffix gives the cause.
        book = calamine.CalamineWorkbook.from_path(path)
    sheets = (sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet)
    title = yield {sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible for sheet in sheets}
    sheet = book.get_sheet_by_name(title)
    height, width = (last + 1 for last in sheet.end or (-1, 0))
    yield height, width
    rows = (("",) * (width - len(row)) + tuple(row) for row in (sheet.iter_rows() if height else ()))
    while some := list(islice(rows, 1 + 20_000 // width)):
        yield some


def parquet_sizes(path: str, columns: list[str], rows: int) -> Job:
    """The bytes that these columns take in memory, for `rows` rows at a time."""
    with import_module("pyarrow.parquet").ParquetFile(path) as file:
        for batch in file.iter_batches(rows, columns=columns, use_threads=False):
            # The dictionary of a categorical column comes with every batch, but is kept only once.
            yield sum(getattr(column, "indices", column).nbytes for column in batch.columns)


def _serve() -> None:
    requests, replies = sys.stdin.buffer, sys.stdout.buffer
    replies.write(READY)
    replies.flush()
    sys.path[:], name, arguments, memory = pickle.load(requests)
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limits, and macOS may refuse them.
        resource = import_module("resource")
        for kind, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, memory)):
            soft, hard = resource.getrlimit(kind)
            resource.setrlimit(kind, (most if soft == resource.RLIM_INFINITY else min(most, soft), hard))
    job = globals()[name](*arguments)
    while True:
        request = pickle.load(requests)
        try:
            reply = pickle.dumps(job.send(request))
        except StopIteration:
            reply = pickle.dumps(None)
        except MemoryError:
            return
        except BaseException as error:  # A panic in Rust is no Exception.
            reply = pickle.dumps(RuntimeError(str(error)))
        replies.write(reply)
        replies.flush()


if __name__ == "__main__":
    _serve()
