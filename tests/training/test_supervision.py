"""Training on each iteration's weights, and the scenes that it is meant for."""

from pathlib import Path

import pytest
import torch
from lightning import Trainer

from tests.signals import noise, uniform
from torchdiva import FastDIVA, FrontEnd
from torchdiva.source_models import Neural
from torchdiva.training import Conditions, SimulatedData, SupervisedIterations, iterates
from torchdiva.training.corpora import split_music
from torchdiva.training.iterates import itakura_saito, iterates_of

pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore::UserWarning")]

# Any audio will do for music here.
TUNES = Path(iterates.__file__).parents[1] / "demo" / "clips"


def toy(**conditions):
    conditions = Conditions(**{"seconds": (0.8, 1.0), "channels": (3, 3)} | conditions)
    return SimulatedData(
        conditions=conditions, music=TUNES, scenes=(12, 4, 1), rooms=(1, 1, 1), batch_size=2
    )


def scenes(**conditions):
    for batch in toy(**conditions).val_dataloader():
        for mixture, targets, length in zip(*batch[1:4], strict=True):
            yield mixture[:, :length], targets[:, :length]


def small_front_end():
    torch.manual_seed(0)
    model = Neural(bands=8, width=8, depth=1, stride=3)
    return FrontEnd(16000, FastDIVA(num_iterations=2, source_model=model), dereverberate=True)


def test_music_plays_at_the_stated_level():
    for mixture, (talker, _) in scenes(music=1, music_snr=(-8, -8), snr=(30, 30), rival=0):
        snr = 20 * (talker.std() / (mixture[0] - talker).std()).log10()
        assert snr.item() == pytest.approx(-8, abs=0.2)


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


def test_the_loss_is_zero_for_the_inverse_power_at_any_scale_in_each_bin():
    power = 0.01 + uniform(1, 1, 9, 50)
    assert itakura_saito((1 + uniform(9, 1)) / power, power).item() == pytest.approx(0, abs=1e-5)
    assert itakura_saito(torch.ones_like(power), power) > 0.1


@pytest.mark.parametrize("start", [0, 1], ids=["at the louder", "at the rival"])
@pytest.mark.parametrize("favourite", [0, 1], ids=["likes the louder", "likes the rival"])
def test_the_teacher_is_corrected_if_it_leaves_the_output_s_talker(start, favourite, monkeypatch):
    monkeypatch.setattr(iterates, "_STARTS_ELSEWHERE", start)
    turns = (torch.arange(32000) // 4000 % 2) == torch.arange(2)[:, None]
    talkers = torch.tensor([[1], [0.5]]) * turns * noise(2, 32000, dtype=torch.float32)
    mixture = torch.tensor([[1.0, 1], [1, -1], [1, 0]]) @ talkers
    front_end = small_front_end()
    powers = front_end.stft(talkers).abs().square().mean(1)

    def teacher(power, _):
        return (powers[favourite] + 0.01 * powers.mean()).reciprocal().expand_as(power)

    found = iterates_of(front_end, teacher, 1, mixture, talkers)
    assert [iterate.is_correction for iterate in found] == [start != favourite] * 2
    for iterate in found:
        course = iterate.wanted[0, 0].float().mean(0)
        assert torch.cosine_similarity(course, powers[start], 0) > 0.99


def test_it_learns_and_leaves_the_output_stage_alone(tmp_path):
    module, data = SupervisedIterations(small_front_end(), learning_rate=0.01), toy(music=0.5)
    model, untrained = module.front_end.layer.source_model, small_front_end().layer.source_model
    held_out = [one for x in scenes() for one in iterates_of(module.front_end, untrained, 1, *x)]
    held_out = [one for one in held_out if one.is_correction]
    trainer = Trainer(accelerator="cpu", max_epochs=1, default_root_dir=tmp_path, logger=False)
    trainer.fit(module, data)

    before, after = (sum(one.loss(each) for one in held_out) for each in (untrained, model))
    assert after < 0.98 * before
    torch.testing.assert_close(model.judge.state_dict(), untrained.judge.state_dict())
    (path,) = tmp_path.rglob("*.ckpt")
    for loaded in (FrontEnd.load(path), SupervisedIterations.load_from_checkpoint(path).front_end):
        torch.testing.assert_close(loaded.layer.source_model.state_dict(), model.state_dict())


def test_a_blind_front_end_is_refused():
    with pytest.raises(ValueError, match="Neural source model"):
        SupervisedIterations(FrontEnd(16000))
