"""A batch is one leading dimension, with a kernel of its own in each row."""

from torch import Tensor

from .messages import InputError

Batch = tuple[int, ...]  # It is () without a batch, and otherwise holds the number of rows.


def common_batch(**batches: Batch) -> Batch:
    """Return the batch that these parts make together. A part without a batch, or with one row, is shared."""
    lengths = {name: batch[0] for name, batch in batches.items() if batch}
    if len(set(lengths.values()) - {1}) > 1:
        found = " and ".join(f"{name} has {length} rows" for name, length in lengths.items())
        raise InputError(f"The batches do not match: {found}. Give each as many rows, or one row to share.")
    return (max(lengths.values()),) if lengths else ()


def batch_of(numbers: Tensor) -> Batch:
    """Return the batch of a parameter that has a number for each row. One number is no batch, in any shape."""
    return () if numbers.numel() == 1 else tuple(numbers.shape)


def for_each_row(numbers: Tensor, axes: int) -> Tensor:
    """Shape such a parameter so that it broadcasts against a tensor with this many axes, with the batch in front."""
    if numbers.ndim == 0:
        return numbers
    return numbers.reshape(()) if numbers.numel() == 1 else numbers.reshape(-1, *[1] * axes)
