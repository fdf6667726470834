"""A run's settings, as its row in TensorBoard's HParams."""

from collections.abc import Collection, Mapping
from typing import Any

from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from torch.optim import Optimizer
from torch.utils.tensorboard import summary

from .progress import optimizer_settings

# TensorBoard takes the columns from one run, where these may be blank. The values give only their types.
BLANKS = {"optimizer": "", "lr": 0, "penalty": "", "starts": 0}


def plain(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings as numbers, text and None, with an optimizer as its name and `lr`."""
    values: dict[str, Any] = {}
    for name, given in settings.items():
        value = given.tolist() if hasattr(given, "tolist") else given
        if isinstance(value, Optimizer):
            values = optimizer_settings(value) | values
        else:
            values[str(name)] = value if value is None or type(value) in (int, float) else str(value)
    return values


def write_hparams(writer: Any, settings: Mapping[str, Any], own: Collection[str], step: int) -> None:
    """Write the row, and show the user's `own` settings first. `add_hparams` would open a second event file."""
    settings = {"optimizer": None, "lr": None} | plain(settings)
    types = {name: BLANKS.get(name) if value is None else value for name, value in settings.items()}
    columns = summary.hparams(types, dict.fromkeys(["last_loss", "relative_error"]))[0]
    stored = columns.value[0].metadata.plugin_data
    content = HParamsPluginData.FromString(stored.content)
    for column in content.experiment.hparam_infos:
        # TensorBoard shows five columns at first, and prefers those that are marked as differing.
        column.differs = column.name in (*own, "optimizer", "lr")
    stored.content = content.SerializeToString()
    for part in (columns, *summary.hparams(settings, {})[1:]):
        writer.file_writer.add_summary(part)
    writer.add_text("settings", "  \n".join(f"{k}: {v}" for k, v in settings.items() if v is not None), step)
