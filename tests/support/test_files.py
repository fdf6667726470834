"""Checkpoints and folders, on a file system that does not always oblige."""

import io
import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
import torch

from opinion_torch import _files
from opinion_torch.studies.archive import from_bytes, to_bytes
from opinion_torch.studies.inference.search.checkpoint import Checkpoint
from opinion_torch.studies.storage.checkpoints import read_checkpoint
from opinion_torch.studies.storage.earlier import read_pickled

VALUES = {
    0: {
        "step": torch.tensor(3.0),
        "mean": torch.arange(12.0).double().reshape(3, 4).T[1:],
        "none": torch.ones(0),
    },
    "groups": [
        {"lr": np.float64(0.01), "eps": np.float32(0.5), "betas": (0.9, 0.99), "upper": math.inf, "on": True}
    ],
    "tensor": [None, "text", torch.tensor([True, False]), 0.1 + 0.2],
}


def plain(value):
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(plain, value))
    return (value.dtype, value.shape, value.tolist()) if isinstance(value, torch.Tensor) else value


def saved_by_torch(value):
    torch.save(value, buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(("write", "read"), [(to_bytes, from_bytes), (saved_by_torch, read_pickled)])
def test_values_come_back_from_either_format(write, read):
    assert plain(read(write(VALUES))) == plain(VALUES)


def test_an_old_file_from_a_gpu_opens_without_one(monkeypatch):
    monkeypatch.setattr(torch.serialization, "location_tag", lambda storage: "cuda:3")
    content = saved_by_torch(VALUES)
    assert b"cuda:3" in content
    assert plain(read_pickled(content)) == plain(VALUES)


def test_a_new_checkpoint_is_json_and_an_old_one_runs_no_code(tmp_path):
    class Call:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    Checkpoint(tmp_path / "c.pt", 1)
    json.loads((tmp_path / "c.pt").read_text())
    torch.save({"format_version": 1, "inputs": "", "entries": {"key": Call()}}, tmp_path / "c.pt")
    with pytest.raises(ValueError, match="damaged"):
        read_checkpoint(tmp_path / "c.pt")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("refusals", [2, 100])
def test_a_locked_checkpoint_is_waited_for_and_never_ends_the_work(tmp_path, monkeypatch, recwarn, refusals):
    checkpoint, replace, left = Checkpoint(tmp_path / "c.pt"), Path.replace, iter(range(refusals))

    def locked(source, target):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    monkeypatch.setattr(_files, "PAUSES", (0, 0, 0))
    checkpoint.put("key", 1)
    checkpoint.write()
    assert read_checkpoint(tmp_path / "c.pt")[1].get("key") == (1 if refusals == 2 else None)
    assert any("could not be updated" in str(each.message) for each in recwarn) == (refusals == 100)
    assert [path.name for path in tmp_path.iterdir()] == ["c.pt"]


def test_a_dangling_link_for_runs_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("runs").symlink_to("gone")
    with pytest.raises(ValueError, match="link to nowhere"):
        _files.new_run_folder()
