"""Making a recogniser from `transformers` fit to be trained, in whole or by its adapters."""

from typing import Any

import torch
from torch import Tensor, nn

# What stands in for the frames that training hides. Some checkpoints come without it.
MASK_FILLING = "masked_spec_embed"
# A filling that was drawn or trained is of the order of one.
_LARGEST_FILLING = 1e3


def prepare(model: Any) -> None:
    """Every weight that trains must take part in each step, or DDP stops the run."""
    for holder in (model.config, *model.modules()):
        if hasattr(holder, "layerdrop"):
            holder.layerdrop = 0.0
    if (filling := getattr(model.base_model, MASK_FILLING, None)) is None:
        return
    # transformers 5.0 leaves a missing one as it finds the memory.
    if not (filling.abs() < _LARGEST_FILLING).all():
        draw_mask_filling(filling)
    if not (getattr(model.config, "apply_spec_augment", True) and model.config.mask_time_prob):
        filling.requires_grad_(False)


@torch.no_grad()
def draw_mask_filling(filling: Tensor) -> None:
    """As for a new model, but the same in every process."""
    filling.copy_(torch.rand(filling.shape, generator=torch.Generator().manual_seed(0)))


def freeze(model: nn.Module) -> None:
    """PEFT has frozen all but what its user wants to train."""
    if not hasattr(model, "peft_config"):
        model.requires_grad_(False)


def train_adapters(model: nn.Module) -> None:
    """Turns on the dropout of those that train. Each wraps its `base_layer`."""
    for module in model.modules():
        if hasattr(module, "base_layer") and any(p.requires_grad for p in module.parameters()):
            module.train()
