"""Compressed files and archives, unpacked no further than the limit on size."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

from ...._support.messages import InputError, option
from ..cells import key
from ..limits import LIMITS, TOO_BIG, check_limit
from ..wording import listed, quoted, suggestion
from .counting import PIECE, Tally
from .faults import reading

_STREAMS: dict[bytes, Callable[[Path], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_WORKBOOK_PARTS = {"xl/workbook.xml": ".xlsx", "xl/workbook.bin": ".xlsb", "content.xml": ".ods"}
_TABLE = re.compile(
    r"\.(csv|tsv|tab|txt|dat|jsonl|ndjson|xls[xmb]?|ods|dta|z?sav|parquet|pq|rds|rda|rdata)(\.(gz|bz2|xz))?$",
    re.IGNORECASE,
)
_ABOUT_THE_DATA = re.compile(r"read_?me|licen[cs]e|codebook|citation|manifest|metadata", re.IGNORECASE)
_MOST_LAYERS = 3
# How many times a large file may grow. A zip file says its size at once, and the XML in a workbook packs well.
_STREAM_GROWTH, _ZIP_GROWTH = 100, 400


@contextmanager
def unpacked(path: Path, sheet: str | None) -> Iterator[tuple[Path, str, str | None]]:
    """A plain file with the table of `path`, its kind as a suffix, and `sheet` unless that chose the file.

    Packing is known by the first bytes, since R compresses its files without saying so in their names.
    """
    with tempfile.TemporaryDirectory() as folder:
        if not path.is_file():  # a pipe can be read only once, and does not say how long it is
            with path.open("rb") as pipe:
                path = _copy(pipe, Path(folder, "piped", path.name))
        check_limit("bytes", packed := path.stat().st_size)
        for layer in range(_MOST_LAYERS + 1):
            with path.open("rb") as file:
                start = file.read(10)
            inside = Path(folder, str(layer))
            if opener := next((way for mark, way in _STREAMS.items() if re.match(mark, start)), None):
                name = path.stem if path.suffix.lower() in (".gz", ".gzip", ".bz2", ".xz") else path.name
                with reading(path), opener(path) as stream:
                    path = _copy(stream, inside / name, packed)
            elif start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                with reading(path), zipfile.ZipFile(path) as archive:
                    kind = next((_WORKBOOK_PARTS[n] for n in archive.namelist() if n in _WORKBOOK_PARTS), "")
                    if kind or path.suffix.lower() in (".xlsx", ".xlsm", ".numbers"):
                        # zipfile stops at the size that a part declares, so the sum is a true bound.
                        _check_size(sum(part.file_size for part in archive.infolist()), packed, _ZIP_GROWTH)
                        break
                    member, sheet = _member(archive, path, sheet)
                    _check_size(archive.getinfo(member).file_size, packed, _ZIP_GROWTH)
                    with archive.open(member) as stream:
                        path = _copy(stream, inside / PurePosixPath(member.replace("\\", "/")).name)
            else:
                kind = ""
                break
        else:
            raise InputError(f"{path.name} is packed more than {_MOST_LAYERS} times over. Unpack it first.")
        yield path, kind or path.suffix.lower(), sheet


def choose(names: Sequence[str], wanted: str | None, holder: str) -> str:
    """The table that `wanted` names, or the only one."""
    if wanted:
        exact = [name for name in names if key(name) == key(wanted)]
        found = exact or [name for name in names if key(PurePosixPath(name).name) == key(wanted)]
        if len(found) != 1:
            raise InputError(f"{holder} has no table {quoted(wanted)}. {suggestion(wanted, names, 'tables')}")
        return found[0]
    if len(names) > 1:
        raise InputError(
            f"{holder} holds several tables: {listed(names)}. Choose one, as {option('sheet', names[0])} does."
        )
    return names[0]


def _member(archive: zipfile.ZipFile, path: Path, sheet: str | None) -> tuple[str, str | None]:
    files = [part.filename for part in archive.infolist() if not part.is_dir()]
    files = [name for name in files if not PurePosixPath(name).name.startswith(".")]  # as macOS adds
    tables = [name for name in files if _TABLE.search(name)] or (files if len(files) == 1 else [])
    if not tables:
        raise InputError(f"{path.name} holds no table. Unpack it, and save the table as CSV.")
    likely = [name for name in tables if not _ABOUT_THE_DATA.search(PurePosixPath(name).name)] or tables
    names_file = sheet and any(key(sheet) in (key(name), key(PurePosixPath(name).name)) for name in tables)
    if len(likely) == 1 and not names_file:
        member = likely[0]
    else:
        member, sheet = choose(tables if sheet else likely, sheet, path.name), None
    if archive.getinfo(member).flag_bits & 1:
        raise InputError(f"{path.name} has a password. Unpack it first.")
    return member, sheet


def _check_size(size: int, packed: int | None, growth: int) -> None:
    """Refuse a small file well before the limit on bytes, up to which bz2 and xz would take most of a minute."""
    check_limit("bytes", size, so_far=True)
    if packed and size > max(LIMITS["bytes at any ratio"], growth * packed):
        raise InputError(
            f"The file unpacks to at least {size:,} bytes, but the limit is {LIMITS['bytes at any ratio']:,} "
            f"for one that grows more than {growth} times. {TOO_BIG} Or save it without compression."
        )


def _copy(stream: Any, target: Path, packed: int | None = None) -> Path:
    target.parent.mkdir()
    tally = Tally()
    with target.open("wb") as file:
        while piece := stream.read(PIECE):
            _check_size(file.tell() + len(piece), packed, _STREAM_GROWTH)
            if target.suffix.lower() in (".csv", ".tsv", ".tab", ".txt", ".dat"):
                tally.add_text(piece)
            file.write(piece)
    return target
