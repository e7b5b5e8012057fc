"""What a line of a manifest can ask for, and fitting on long recordings."""

import json

import pytest
import soundfile
import torch
from lightning import LightningModule, Trainer

from torchdiva.io.audio.sndfile import SndFile
from torchdiva.training import ManifestData

pytestmark = pytest.mark.wide

RATE = 16_000
# A sample tells its time in seconds, and its channel by the tens.
CLOCK = torch.arange(4 * RATE) / RATE + torch.tensor([[0], [10], [20]])


@pytest.fixture
def listing(tmp_path):
    soundfile.write(tmp_path / "mix.wav", CLOCK.T, RATE, "FLOAT")
    soundfile.write(tmp_path / "talker.wav", -CLOCK[0], RATE, "FLOAT")

    def write(*lines):
        usual = {"mixture": "mix.wav", "targets": ["talker.wav"], "text": "A"}
        (tmp_path / "list.jsonl").write_text("\n".join(json.dumps(usual | line) for line in lines))
        return tmp_path / "list.jsonl"

    return write


def only_batch(manifest):
    (batch,) = ManifestData(test=manifest).test_dataloader()
    return batch


@pytest.mark.filterwarnings("error:.*list.jsonl")
@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ({"offset": 2, "duration": 1.5, "channels": [2, 0]}, CLOCK[[2, 0], 32_000:56_000]),
        ({"offset": "3.5", "duration": None, "channels": 3}, CLOCK[:, 56_000:]),
        ({"duration": 4.04}, CLOCK),
        ({"mixture": ["talker.wav", "mix.wav"], "channels": [1, 3]}, CLOCK[[0, 2]]),
    ],
)
def test_a_line_chooses_its_stretch_and_channels(listing, line, expected):
    batch = only_batch(listing(line | {"id": "room/turn 1"}))
    assert (batch.names, batch.texts) == (["room/turn 1"], ["A"])
    assert torch.equal(batch.mixture[0], expected)
    assert torch.equal(batch.targets[0, 0], -expected[expected[:, 0] < 10][0])


def test_a_resampled_stretch_is_that_of_the_resampled_whole(listing, tmp_path):
    soundfile.write(tmp_path / "mix.wav", torch.arange(4 * 48_000.0).div(9).sin() / 2, 48_000)
    whole, part = only_batch(listing({}, {"offset": 1.25, "duration": 0.5})).mixture
    torch.testing.assert_close(part[:, :8000], whole[:, 20_000:28_000])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ({"offset": -1}, "line 1: Expected offset"),
        ({"offset": 1e308}, "line 1: Expected offset"),
        ({"duration": 0}, "line 1: Expected duration"),
        ({"duration": [1]}, "line 1: Expected duration"),
        ({"channels": [0, 0]}, "line 1: Expected channels"),
        ({"channels": [-1]}, "line 1: Expected channels"),
        ({"channels": [1, 3]}, "from 0 to 2"),
        ({"channels": 1}, "as a list"),
        ({"offset": 4}, "ends at 4 s"),
        ({"offset": 3, "duration": 2}, "from 3 s to 5 s"),
    ],
)
def test_what_a_recording_does_not_have_is_refused(listing, line, cause):
    with pytest.raises(ValueError, match=cause):
        only_batch(listing(line))


def test_deep_nesting_is_refused(tmp_path):
    (tmp_path / "list.jsonl").write_text("[" * 200_000)
    with pytest.raises(ValueError, match=r"line 1: .*nested too deeply"):
        ManifestData(train=tmp_path / "list.jsonl")


def test_other_keys_get_one_warning(listing):
    with pytest.warns(UserWarning, match="ignoring 'speaker', 'target'") as caught:
        ManifestData(train=listing({"target": "a", "speaker": 1}, {"speaker": 2}))
    assert len(caught) == 1


def test_ids_that_cannot_name_a_prediction_are_replaced(listing):
    with pytest.warns(UserWarning, match="3 ids such as 'a'"):
        batch = only_batch(listing({"id": "a"}, {"id": "A"}, {"id": "../b"}, {"id": 0}))
    assert batch.names == ["000000-mix", "000001-mix", "000002-mix", "0"]


def test_only_the_crop_is_read(listing, monkeypatch):
    sizes, read = set(), SndFile.read
    monkeypatch.setattr(SndFile, "read", lambda f, a, b: sizes.add(b - a) or read(f, a, b))
    manifest = listing({"offset": 1, "duration": 2})
    data = ManifestData(train=manifest, test=manifest, crop=0.5)
    for epoch in range(8):
        batch = data.batches("train")[epoch]
        assert 1 <= batch.mixture[0, 0, 0] <= 2.5
        assert torch.equal(batch.targets[0, 0], -batch.mixture[0, 0])
        assert batch.texts == [""]
    assert sizes == {8000}
    assert data.batches("test")[0].lengths.tolist() == [2 * RATE]


def test_a_crop_holds_some_of_the_talker(listing, tmp_path):
    soundfile.write(tmp_path / "talker.wav", (CLOCK[0] > 3.9) / 2, RATE)
    batches = ManifestData(train=listing({}), crop=0.3).batches("train")
    assert all(batches[epoch].targets.any() for epoch in range(5))


class Listener(LightningModule):
    """Notes where each crop starts."""

    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))
        self.trained, self.validated = [], []

    def training_step(self, batch):
        self.trained.append(batch.mixture[0, 0, 0].item())
        return self.gain * batch.mixture.mean()

    def validation_step(self, batch):
        self.validated.append(batch.mixture[0, 0, 0].item())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


@pytest.mark.parametrize("validates", [True, False])
def test_lightning_fits_on_new_crops_with_or_without_validation(listing, validates):
    manifest, model = listing({}), Listener()
    data = ManifestData(train=manifest, validation=manifest if validates else None, crop=0.5)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = Trainer(accelerator="cpu", max_epochs=3, **quiet)
    trainer.fit(model, data)
    assert len(set(model.trained)) == 3
    assert len(set(model.validated)) == validates
    if not validates:
        with pytest.raises(ValueError, match="a manifest for validation"):
            trainer.validate(model, data)
