"""The two data modules."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import pytest
import soundfile
import torch

from tests.support.signals import noise
from torchdiva.training import Conditions, ManifestData, SimulatedData
from torchdiva.training.corpora import find_speech, split_noise, split_speech
from torchdiva.training.rooms import SPLITS, RoomBank
from torchdiva.training.synthetic import toy_corpus

pytestmark = pytest.mark.wide


def toy(scenes=(8, 5, 5), num_workers=0, **conditions):
    conditions = Conditions(**{"seconds": (0.4, 0.8)} | conditions)
    return SimulatedData(
        conditions=conditions, scenes=scenes, rooms=(1, 1, 1), batch_size=2, num_workers=num_workers
    )


def fingerprints(loader):
    return [float(item.abs().sum()) for batch in loader for item in batch.mixture]


def on_rank(data, rank):
    data.trainer = SimpleNamespace(world_size=2, global_rank=rank)
    return data


def test_scenes_vary_and_are_zero_past_their_lengths():
    batches = list(toy(scenes=(20, 1, 1)).train_dataloader())
    assert len({batch.mixture.shape[1] for batch in batches}) > 2
    assert len({int(n) for batch in batches for n in batch.lengths}) > 10
    assert {bool(item[1].any()) for batch in batches for item in batch.targets} == {True, False}
    for batch in batches:
        for mixture, length in zip(batch.mixture, batch.lengths, strict=True):
            assert mixture[:, length - 1].all()
            assert not mixture[:, length:].any()


def test_the_target_is_in_the_mixture_at_the_stated_snr():
    for batch in toy(snr=(3, 3), channels=(2, 2)).val_dataloader():
        for mixture, (talker, _) in zip(batch.mixture, batch.targets, strict=True):
            snr = 20 * (talker.std() / (mixture[0] - talker).std()).log10()
            assert snr.item() == pytest.approx(3, abs=0.2)


def test_a_lone_talker_has_no_rival_and_a_dry_target_in_a_distant_room():
    quiet = {"snr": (15, 40), "rival": 0, "distant": 1, "dry_targets": True}
    found, expected = (
        next(iter(toy(lone=1, **conditions).val_dataloader()))
        for conditions in ({"rival": 1, "snr": (0, 0)}, quiet)
    )
    assert not found.targets[:, 1].any()
    assert torch.equal(found.mixture, expected.mixture)
    assert torch.equal(found.targets, expected.targets)


def test_moving_changes_the_talker_and_nothing_else():
    still, moving = (next(iter(toy(moving=odds).val_dataloader())) for odds in (0, 1))
    assert not torch.allclose(still.targets[:, 0], moving.targets[:, 0], atol=1e-3)
    rests = (batch.mixture[:, 0] - batch.targets[:, 0] for batch in (still, moving))
    torch.testing.assert_close(*rests)


def test_no_epoch_rank_or_worker_repeats_a_scene():
    seen = []
    for rank in (0, 1):
        loader = on_rank(toy(num_workers=2 * rank), rank).train_dataloader()
        for epoch in (0, 1):
            loader.sampler.set_epoch(epoch)
            seen += fingerprints(loader)
    assert len(set(seen)) == len(seen) == 16


def test_validation_is_fixed_and_shared_out_exactly():
    whole = toy().val_dataloader()
    expected = sorted(fingerprints(whole))
    whole.sampler.set_epoch(3)
    shares = [fingerprints(on_rank(toy(), rank).val_dataloader()) for rank in (0, 1)]
    assert sorted(fingerprints(whole)) == sorted(shares[0] + shares[1]) == expected
    assert len(expected) == 5
    singly = toy()
    singly.batch_size = 1
    assert sorted(fingerprints(singly.val_dataloader())) == pytest.approx(expected, rel=1e-5)


def test_the_splits_share_no_speaker_room_or_noise(cache):
    speech, sounds = toy_corpus(cache)
    speakers = [{clip.speaker for clip in part} for part in split_speech(speech, None).values()]
    assert sum(map(len, speakers)) == len(set.union(*speakers)) == 8
    spans = sorted(part[0].span for part in split_noise(sounds, None).values())
    assert [stop for _, stop in spans[:-1]] == [start for start, _ in spans[1:]]
    assert len({float(RoomBank(split, 1)[0].walk.sum()) for split in SPLITS}) == 3
    with pytest.raises(ValueError, match="different speakers"):
        split_speech(speech, speech)
    with pytest.raises(ValueError, match="other noise"):
        split_noise(sounds, sounds)
    with pytest.raises(ValueError, match="at least 2 speakers"):
        split_speech(speech / "100", None)
    with pytest.raises(ValueError, match="begin with SPEAKER-"):
        split_speech(sounds, None)


@pytest.mark.skipif("TORCHDIVA_DATA" not in os.environ, reason="needs TORCHDIVA_DATA")
@pytest.mark.parametrize("corpus", ["librispeech", "an4"])
def test_real_corpora_come_with_their_transcripts(corpus):
    folder = Path(os.environ["TORCHDIVA_DATA"]) / corpus
    assert all(clip.text for clip in find_speech(folder / "test"))
    assert set(split_speech(folder / "train", folder / "test")) == set(SPLITS)


@pytest.fixture
def manifest(tmp_path):
    soundfile.write(tmp_path / "a b.wav", noise(8000, 3, dtype=torch.float32) / 9, 16000)
    for name in ("left", "right", "clean"):
        soundfile.write(tmp_path / f"{name}.flac", noise(2000, dtype=torch.float32) / 9, 8000)
    lines = [
        {"mixture": "a b.wav", "text": "ONE  TWO"},
        {"mixture": ["left.flac", "right.flac"], "targets": ["clean.flac"]},
    ]
    path = tmp_path / "corpus.jsonl"
    path.write_text("\r\n\r\n".join(map(json.dumps, lines)), encoding="utf-8-sig")
    return path


def test_a_manifest_is_resampled_and_padded(manifest):
    (batch,) = ManifestData(test=manifest).test_dataloader()
    assert batch.mixture.shape == (2, 3, 8000)
    assert batch.lengths.tolist() == [8000, 4000]
    assert batch.texts == ["ONE TWO", ""]
    assert not batch.mixture[1, 2].any()
    torch.testing.assert_close(batch.targets[1, 0], batch.mixture[1, 0])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("{", "line 2: Expecting"),
        ('{"text": "A"}', 'line 2: Expected an object with "mixture"'),
        ('{"mixture": "gone.wav"}', "line 2: .*gone.wav"),
        ('{"mixture": ["a b.wav", "left.flac"]}', "equally long"),
    ],
)
def test_a_bad_line_is_named(manifest, line, cause):
    manifest.write_text(f"\n{line}\n")
    with pytest.raises(ValueError, match=cause):
        list(ManifestData(train=manifest).train_dataloader())
