"""The folders that a fit writes into, and what is cleared from them when a run is replaced."""

import contextlib
import json
import re
from collections.abc import Collection
from pathlib import Path

from ..._support.files import new_run_folder
from ..._support.messages import InputError

RESULT, REPORT, CHECKPOINT, COMPARISON = "result.json", "report.html", "checkpoint.pt", "comparison.json"
FORECASTS = ("forecast.csv", "forecast.png")
EVENTS = ("events.out.tfevents.*", "stages/*/events.out.tfevents.*")
_RESERVED = re.compile(r"con|prn|aux|nul|(com|lpt)[\d¹²³]", re.IGNORECASE)  # by Windows, for devices


def run_folder(out: Path | None, name: str, resume: bool, overwrite: bool) -> Path:
    """The folder for this run. An earlier run in it is replaced only if asked."""
    if resume and (out is None or overwrite):
        raise InputError("--resume needs --out with the folder of the run, and cannot go with --overwrite.")
    if out is None:
        return new_run_folder(name)
    if out.is_file():
        raise InputError(f"--out must be a folder, but {out} is a file.")
    if overwrite:  # the earlier result and report stay until new ones replace them
        (out / CHECKPOINT).unlink(missing_ok=True)
    elif not resume and any((out / name).exists() for name in (RESULT, REPORT, CHECKPOINT, COMPARISON)):
        raise InputError(f"{out} already holds a run. Choose another --out, or pass --resume or --overwrite.")
    elif (
        resume
        and (out / RESULT).exists()
        and not any(out.glob(CHECKPOINT))
        and not any(out.glob(f"*/{CHECKPOINT}"))
    ):
        raise InputError(
            f"The run in {out} is finished, so there is nothing to resume. To fit anew, pass --overwrite."
        )
    return out


def arm_folders(top: Path, names: list[str]) -> list[Path]:
    """One in `top` for each arm, named after it as far as every file system allows."""
    plain = [re.sub(r"[^\w-]+", "-", name).strip("-")[:40] or "arm" for name in names]
    plain = [f"arm-{name}" if _RESERVED.fullmatch(name) else name for name in plain]
    clash = len({name.casefold() for name in plain}) < len(plain)
    return [top / (f"{number}-{name}" if clash else name) for number, name in enumerate(plain, 1)]


def clear_replaced(top: Path, kept: Collection[Path]) -> None:
    """Remove what an earlier run wrote into `top`, but for the folders `kept` of the run that replaces it.

    Only files that the commands write are removed, and only from `top` and the folders of the earlier run's arms.
    """
    arms = {path.parent for path in top.glob(f"*/{RESULT}") if "arm" in _stored(path, "provenance")}
    arms |= set(arm_folders(top, list(_stored(top / COMPARISON, "pull"))))
    for folder in (*arms, top):
        if folder not in kept and not folder.is_symlink() and (folder / RESULT).exists():
            _remove(folder, *FORECASTS, *EVENTS, CHECKPOINT, REPORT, RESULT)
            for emptied in (*folder.glob("stages/*"), folder / "stages", *[folder] * (folder != top)):
                with contextlib.suppress(OSError):  # it holds something of the user's
                    emptied.rmdir()
    _remove(top, COMPARISON)


def clear_forecasts(folder: Path) -> None:
    """Remove the forecasts of a result that is about to be replaced."""
    if (folder / RESULT).exists():
        _remove(folder, *FORECASTS)


def _remove(folder: Path, *patterns: str) -> None:
    for path in (path for pattern in patterns for path in list(folder.glob(pattern))):
        path.unlink()


def _stored(path: Path, key: str) -> dict:
    """One part of a JSON file of ours, or nothing if the file is absent or is not that."""
    try:
        return dict(json.loads(path.read_bytes())[key])
    except (OSError, ValueError, LookupError, TypeError):
        return {}
