"""The folders that a fit writes into, and what is cleared from them when a run is replaced."""

import contextlib
import json
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from ..._support.files import new_run_folder, patiently, write_atomically
from ..._support.messages import InputError

RESULT, REPORT, CHECKPOINT, COMPARISON = "result.json", "report.html", "checkpoint.pt", "comparison.json"
REPLACING = ".overwrite"  # It stands until the run ends, so that --resume knows what it may replace.
FORECASTS = ("forecast.csv", "forecast.png")
EVENTS = ("events.out.tfevents.*", "stages/*/events.out.tfevents.*")
_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)[\d¹²³]", re.IGNORECASE)  # by Windows, for devices


@contextlib.contextmanager
def run_folders(
    out: Path | None, name: str, arms: list[str], resume: bool, overwrite: bool
) -> Iterator[tuple[Path, list[Path]]]:
    """Yield the run's folder, and the folder of each fit in it. An earlier run is cleared once this one has ended."""
    if resume and (out is None or overwrite):
        raise InputError("--resume needs --out with the folder of the run, and cannot go with --overwrite.")
    if out and (out.is_file() or out.suffix == ".json"):
        raise InputError(f"--out must be a folder, but {out} names a file. The folder will hold {RESULT}.")
    top = out or new_run_folder(name)
    folders = arm_folders(top, arms) or [top]
    everywhere = {top, *folders, *_stored_arms(top)}
    if overwrite:
        for folder in everywhere:
            _remove(folder, CHECKPOINT)
        write_atomically(top / REPLACING, "")
    else:
        _refuse_to_replace(top, folders, everywhere, resume)
    try:
        yield top, folders
    except InputError:
        if not resume:  # The corrected command may then use the same folder.
            for folder in (*folders, top):
                _remove(folder, CHECKPOINT, REPLACING)
            _remove_empty(*() if out else (*folders, top))
        raise
    if (top / REPLACING).exists():
        _clear_replaced(top, folders)
    for folder in (*folders, top):
        _remove(folder, CHECKPOINT, REPLACING)


def arm_folders(top: Path, names: list[str]) -> list[Path]:
    """Return a folder in `top` for each arm, named after it as far as every file system allows."""
    plain = [re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "arm" for name in names]
    plain = [f"arm-{name}" if _RESERVED.fullmatch(name) else name for name in plain]
    clash = len({name.casefold() for name in plain}) < len(plain)
    return [top / (f"{number}-{name}" if clash else name) for number, name in enumerate(plain, 1)]


def clear_forecasts(top: Path, folder: Path) -> None:
    """Remove the forecasts of a result that --overwrite is about to replace."""
    if (top / REPLACING).exists() and (folder / RESULT).exists():
        _remove(folder, *FORECASTS)


def _refuse_to_replace(top: Path, folders: list[Path], everywhere: set[Path], resume: bool) -> None:
    """Raise unless the folders hold no run, or hold this one and it is to be resumed."""
    files = (RESULT, REPORT, CHECKPOINT, COMPARISON)
    used = {folder for folder in everywhere if any((folder / name).exists() for name in files)}
    stopped = {folder for folder in used if (folder / CHECKPOINT).exists()}
    if not used:
        if resume:
            print(f"{top} holds no run to resume, so the fit starts anew.")
    elif not resume:
        raise InputError(f"{top} already holds a run. Choose another --out, or pass --resume or --overwrite.")
    elif not stopped:
        raise InputError(
            f"The run in {top} is finished, so there is nothing to resume. To fit anew, pass --overwrite."
        )
    # Every run begins in its first folder, whose checkpoint then vouches for the data and the other options.
    elif folders[0] not in stopped or (used & {*folders} - stopped and not (top / REPLACING).exists()):
        raise InputError(f"The run in {top} has other arms. Resume it with the options that it began with.")


def _stored_arms(top: Path) -> set[Path]:
    """Return the folders that a run wrote for its arms. A copy under another name is the user's."""
    named = {path.parent: _stored(path, "provenance").get("arm") for path in top.glob(f"*/{RESULT}")}
    return {folder for folder, name in named.items() if name == folder.name and not folder.is_symlink()}


def _clear_replaced(top: Path, kept: Collection[Path]) -> None:
    """Remove the files that an earlier run wrote, but for those that the fits in `kept` have replaced."""
    for folder in (*_stored_arms(top), top):
        if folder not in kept and _stored(folder / RESULT, "provenance"):
            _remove(folder, *FORECASTS, *EVENTS, *[REPORT] * (folder != top), RESULT)
            _remove_empty(*folder.glob("stages/*"), folder / "stages", folder)
    if top in kept and _stored(top / COMPARISON, "pull"):
        _remove(top, COMPARISON)


def _remove(folder: Path, *patterns: str) -> None:
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        patiently(path.unlink)


def _remove_empty(*folders: Path) -> None:
    for folder in folders:
        with contextlib.suppress(OSError):  # It holds something.
            folder.rmdir()


def _stored(path: Path, key: str) -> dict:
    """Return one part of a JSON file of ours, or nothing if the file is absent or is not that."""
    try:
        return dict(json.loads(path.read_bytes())[key])
    except (OSError, ValueError, LookupError, TypeError):
        return {}
