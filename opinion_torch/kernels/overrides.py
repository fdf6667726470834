"""A check for a changed `forward`, under which a module's closed forms no longer hold."""

from torch import nn
from torch.nn.modules import module as all_modules


def computes_as(module: nn.Module, kind: type[nn.Module]) -> bool:
    """Tell whether calling the module runs the `forward` of `kind`, with no override or hook in the way."""
    return (
        getattr(module.forward, "__func__", None) is kind.forward
        and type(module).__call__ is kind.__call__
        and not (module._forward_hooks or module._forward_pre_hooks)
        and not (all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks)
    )
