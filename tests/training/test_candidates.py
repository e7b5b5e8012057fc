"""Training both candidates, and the scenes that it is meant for."""

from pathlib import Path

import pytest
import torch
from lightning import Trainer

import torchdiva
from tests.support.signals import noise
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Neural
from torchdiva.training import CandidateEnhancement, Conditions, SimulatedData
from torchdiva.training.candidates import HeldTalker
from torchdiva.training.corpora import split_music

pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore::UserWarning")]

# Any audio will do for music here.
TUNES = Path(torchdiva.__file__).parent / "demo" / "clips"


def toy(**conditions):
    conditions = Conditions(**{"seconds": (0.8, 1.0), "channels": (3, 3)} | conditions)
    return SimulatedData(
        conditions=conditions, music=TUNES, scenes=(12, 4, 1), rooms=(1, 1, 1), batch_size=2
    )


def scenes(**conditions):
    for batch in toy(**conditions).val_dataloader():
        for mixture, targets, length in zip(*batch[1:4], strict=True):
            yield mixture[:, :length], targets[:, :length]


def small_front_end(dereverberate):
    torch.manual_seed(0)
    model = Neural(bands=8, width=8, depth=1, stride=3, compares_candidates=True)
    layer = FastDIVA(num_iterations=7, source_model=model)
    return FrontEnd(16000, layer, dereverberate=dereverberate)


def test_music_plays_at_the_stated_level():
    for mixture, (talker, _) in scenes(music=1, music_snr=(-8, -8), snr=(30, 30), rival=0):
        snr = 20 * (talker.std() / (mixture[0] - talker).std()).log10()
        assert snr.item() == pytest.approx(-8, abs=0.2)


def test_a_loopback_is_refused():
    with pytest.raises(ValueError, match="without a loopback"):
        CandidateEnhancement(FrontEnd.pretrained(loopback=[3])).setup("fit")


def test_music_needs_a_folder_whose_tunes_are_not_shared():
    with pytest.raises(ValueError, match="folder of music"):
        SimulatedData(conditions=Conditions(music=0.5))
    splits = split_music(TUNES).values()
    assert all(splits)
    assert sorted(clip.path for part in splits for clip in part) == sorted(TUNES.glob("*.flac"))


def test_a_brief_talker_is_silent_for_a_while():
    for _, (talker, _) in scenes(brief=1, rival=1, clean=1, speed_spread=0.2):
        assert 0 < (talker != 0).float().mean() < 0.71


def test_clipping_flattens_the_peaks():
    for mixture, _ in scenes(clipping=1):
        assert (mixture.abs() == mixture.abs().max()).sum() > 3


def test_an_output_holds_the_talker_whom_it_is_made_of_at_any_gain():
    first, second, music = noise(3, 1, 1, 20, 400, dtype=torch.complex64)
    talkers = torch.cat([first, second], 1).expand(2, -1, -1, -1)
    beams = torch.cat([0.01j * (second + 0.1 * first), music])
    held = HeldTalker.of(beams, talkers, torch.full((2, 1, 20, 1), 0.05))
    assert held.talker[0] == 1
    assert held.shares[0, 1] > 0.9
    assert held.shares[1].max() < 0.05


@pytest.mark.parametrize("dereverberate", [True, False])
def test_it_learns_and_its_checkpoint_opens(tmp_path, dereverberate):
    module = CandidateEnhancement(small_front_end(dereverberate), learning_rate=0.01)
    data = toy(music=0.5, dry_targets=dereverberate)

    @torch.no_grad()
    def held_out_loss():
        torch.manual_seed(0)
        return sum(module.training_step(batch) for batch in data.val_dataloader())

    before = held_out_loss()
    trainer = Trainer(accelerator="cpu", max_epochs=2, default_root_dir=tmp_path, logger=False)
    trainer.fit(module, data)
    module.trainer = None
    assert held_out_loss() < before - 0.1

    (path,) = tmp_path.rglob("*.ckpt")
    weights = module.front_end.layer.source_model.state_dict()
    for loaded in (FrontEnd.load(path), CandidateEnhancement.load_from_checkpoint(path).front_end):
        assert loaded.layer.source_model.compares_candidates
        torch.testing.assert_close(loaded.layer.source_model.state_dict(), weights)


def test_a_blind_front_end_is_refused():
    trainer = Trainer(accelerator="cpu", logger=False, enable_checkpointing=False)
    with pytest.raises(ValueError, match="Neural source model"):
        trainer.fit(CandidateEnhancement(FrontEnd(16000)), toy())
