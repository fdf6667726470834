import itertools

import pytest
import torch

import opinion_torch as ot
from opinion_torch._support.messages import ON_COMMAND_LINE


@pytest.fixture(autouse=True)
def options_as_flags():
    """These tests look for options in messages, which are easier to spot as flags."""
    before = ON_COMMAND_LINE.set(True)
    yield
    ON_COMMAND_LINE.reset(before)


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file and read it."""
    numbers = itertools.count()

    def run(content, suffix=".csv", **options):
        path = tmp_path / f"table{next(numbers)}{suffix}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return ot.read_table(path, **options)

    return run


@pytest.fixture
def said():
    """Whether a note holds these words."""
    return lambda data, words: any(words in note for note in data.notes)


@pytest.fixture
def assert_same():
    """Check that two sets of observations agree, apart from their notes and labels."""

    def check(found, expected, tolerance=1e-12):
        assert (found.populations, found.scale) == (expected.populations, expected.scale)
        assert found.calendar == expected.calendar
        for name in ("shares", "times", "thresholds", "sizes", "start"):
            torch.testing.assert_close(
                getattr(found, name), getattr(expected, name), rtol=tolerance, atol=0, equal_nan=True
            )

    return check
