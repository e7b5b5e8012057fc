"""Training a stream's postfilter, and its scenes."""

import numpy as np
import pytest
import torch
from lightning import Trainer

from tests.support.calls import play
from tests.support.signals import relative_error
from torchdiva import FrontEnd, StreamingFrontEnd
from torchdiva.functional.live.tracking import Split
from torchdiva.nn.trained import postfilters
from torchdiva.training import Conditions, StreamData, StreamEnhancement
from torchdiva.training.rooms import RATE
from torchdiva.training.streams import data, scenes

pytestmark = [pytest.mark.wide, pytest.mark.filterwarnings("ignore::UserWarning")]


def toy(**conditions):
    usual = {"seconds": (1.5, 1.5), "channels": (3, 3), "dry_targets": True, "speed_spread": 0.1}
    conditions = Conditions(**usual | conditions)
    return StreamData(conditions=conditions, scenes=(4, 2, 1), rooms=(1, 1, 1), batch_size=2)


@pytest.mark.parametrize(
    "kind", [scenes.loudest_talker, scenes.enrolled_talker, scenes.conversation]
)
def test_a_scene_has_its_length_and_its_target_in_the_mixture(kind):
    source = toy(pause=1, snr=(20, 20), rival=0).batches("train").source
    scene = kind(source.mixer, source.rooms[0], 8 * RATE, np.random.default_rng(0))
    assert scene.mixture.shape == (8, 8 * RATE)
    assert torch.cosine_similarity(scene.mixture[0], scene.target, 0) > 0.3
    assert (scene.enrollment is not None) == (kind is scenes.enrolled_talker)
    assert (scene.keep == "all") == (kind is scenes.conversation)


def test_the_postfilter_gives_in_training_what_it_gives_an_update_at_a_time():
    source = toy().batches("validation").source
    split, goal, shift, _ = data.track(source, 0, FrontEnd.pretrained(dereverberate=True))
    postfilter, told, state, parts = (
        postfilters.load("pretrained"),
        (goal[None], shift[None]),
        None,
        [],
    )
    for frames in zip(*(x[None].split(int(shift), -1) for x in split), strict=True):
        part, state = postfilter(Split(*frames), *told, state)
        parts.append(part)
    whole, _ = postfilter(Split(*(x[None] for x in split)), *told)
    assert relative_error(torch.cat(parts, -1), whole) < 1e-4


def test_training_learns_and_a_stream_opens_its_checkpoint(tmp_path):
    torch.manual_seed(0)
    module, toy_data = StreamEnhancement(), toy()
    batch = toy_data.batches("train")[0]
    before = module.training_step(batch)
    trainer = Trainer(default_root_dir=tmp_path, max_epochs=4, logger=False, accelerator="cpu")
    trainer.fit(module, toy_data)
    module.trainer = None
    assert module.training_step(batch) < before - 0.1
    stream = StreamingFrontEnd.load(trainer.checkpoint_callback.best_model_path)
    assert torch.equal(stream.online.postfilter.exit.weight, module.postfilter.exit.weight)
    assert play(stream, torch.randn(3, 4000)).isfinite().all()


def test_targets_must_be_dry():
    with pytest.raises(ValueError, match="dry_targets"):
        toy(dry_targets=False).batches("train")
