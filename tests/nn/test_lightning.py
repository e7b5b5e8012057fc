"""What the layer is for: being trained through, at its defaults."""

import pytest
import torch
from torch.utils.data import DataLoader

from tests.support.scenes import RATE, talker_in_noise
from tests.support.signals import mixture
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Neural


def test_the_gradient_through_the_default_layer_is_exact():
    spec = mixture(3, 257, 100, torch.complex128).requires_grad_()
    assert torch.autograd.gradcheck(FastDIVA(), spec, fast_mode=True)


@pytest.mark.filterwarnings("ignore")
def test_lightning_lowers_the_loss_through_the_front_end():
    import lightning

    class Enhancer(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.front_end = FrontEnd(RATE, FastDIVA(source_model=Neural(bands=8, width=4)))
            self.losses = []

        def training_step(self, batch, _):
            microphones, talker = batch
            loss = (self.front_end(microphones)[:, 0] - talker).square().mean() / talker.var()
            self.losses.append(loss.item())
            return loss

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 3e-3)

    torch.manual_seed(0)
    model, quiet = Enhancer(), ("logger", "enable_checkpointing", "enable_progress_bar")
    trainer = lightning.Trainer(max_steps=4, accelerator="cpu", **dict.fromkeys(quiet, False))
    trainer.fit(model, DataLoader([talker_in_noise()]))
    assert len(model.losses) == 4
    assert model.losses[-1] < model.losses[0]
