"""The adapters against the real lhotse."""

import numpy as np
import pytest
import soundfile
import torch
from torch.utils.data import DataLoader

from tests.support import places
from tests.support.signals import noise, relative_error
from torchdiva import FastDIVA, FrontEnd
from torchdiva.nn.trained import storage

lhotse = pytest.importorskip("lhotse")

from lhotse import dataset  # noqa: E402

from torchdiva.adapters.lhotse import EnhanceCuts, ExtractTalker  # noqa: E402

pytestmark = pytest.mark.wide

WAVEFORM = noise(3, 12000, dtype=torch.float32) / 9


@pytest.fixture
def recording(tmp_path):
    soundfile.write(tmp_path / "in.wav", WAVEFORM.T, 16000, "FLOAT")
    return lhotse.Recording.from_file(tmp_path / "in.wav")


@pytest.fixture
def cuts(recording):
    """Two utterances, from 0 and from 0.25 s, for which one microphone is named."""
    supervisions = [
        lhotse.SupervisionSegment(text, recording.id, start, duration, channel=1, text=text)
        for text, start, duration in [("SHORT", 0, 0.25), ("LONG", 0.25, 0.5)]
    ]
    whole = lhotse.utils.fastcopy(recording.to_cut(), supervisions=supervisions)
    return whole.trim_to_supervisions(keep_overlapping=False, keep_all_channels=True).to_eager()


@pytest.mark.parametrize("workers", [0, 1])
def test_a_data_loader_gives_the_features_of_the_talker(cuts, workers):
    front_end, fbank = FrontEnd.pretrained(dereverberate=True), lhotse.Fbank()
    expected = fbank.extract(front_end(WAVEFORM[:, 4000:]).detach(), 16000)
    data = dataset.K2SpeechRecognitionDataset(
        cut_transforms=[EnhanceCuts(front_end)], input_strategy=dataset.OnTheFlyFeatures(fbank)
    )
    sampler = dataset.SimpleCutSampler(cuts, max_cuts=2)
    (batch,) = DataLoader(data, sampler=sampler, batch_size=None, num_workers=workers)
    assert batch["supervisions"]["text"] == ["LONG", "SHORT"]
    assert batch["supervisions"]["num_frames"].tolist() == [50, 25]
    torch.testing.assert_close(batch["inputs"][0], expected, atol=0.02, rtol=0)


def test_the_augmentations_of_icefall_follow(cuts):
    noises = lhotse.CutSet.from_cuts([cuts[1].with_channels(0).drop_supervisions()])
    transforms = [dataset.CutConcatenate(0.1, 3), dataset.CutMix(noises, p=1, preserve_id=True)]
    data = dataset.K2SpeechRecognitionDataset(
        cut_transforms=[EnhanceCuts(FrontEnd(16000)), *transforms],
        input_strategy=dataset.OnTheFlyFeatures(lhotse.Fbank()),
    )
    batch = data[cuts.perturb_speed(1.1).to_eager()]
    assert batch["inputs"].shape[::2] == (1, 80)
    assert batch["supervisions"]["text"] == ["LONG", "SHORT"]


def test_a_cut_keeps_its_fields_in_step_and_its_peaks(cuts, recording):
    cut, front_end = cuts[1].perturb_volume(20), FrontEnd(16000)
    cut.target, cut.topic = recording, "weather"
    (mono,) = lhotse.CutSet.from_cuts([cut]).map(EnhanceCuts(front_end))
    lhotse.validate(mono, read_data=True)
    assert (type(mono), mono.id, mono.topic) == (lhotse.MonoCut, cut.id, "weather")
    np.testing.assert_array_equal(mono.load_target(), WAVEFORM[:, 4000:])
    expected = front_end(torch.tensor(cut.load_audio()))
    assert expected.max() > 1
    np.testing.assert_array_equal(mono.load_audio(), expected)


def test_a_padded_cut_is_enhanced(cuts):
    mono = EnhanceCuts(FrontEnd(16000))(cuts[1].pad(1.0, direction="left"))
    lhotse.validate(mono, read_data=True)
    assert mono.load_audio().shape == (1, 16000)
    assert mono.supervisions[0].start == pytest.approx(0.5)


def test_wrong_cuts_and_front_ends_are_named(cuts):
    enhance = EnhanceCuts(FrontEnd(8000))
    with pytest.raises(ValueError, match=r"cuts.resample\(8000\)"):
        enhance(cuts)
    with pytest.raises(ValueError, match="Expected a recording in the cut"):
        enhance(lhotse.utils.fastcopy(cuts[0], recording=None))
    with pytest.warns(UserWarning, match="keep_all_channels"):
        enhance(cuts[0].with_channels(0).resample(8000))
    with pytest.raises(ValueError, match="one output"):
        EnhanceCuts(FrontEnd(16000, FastDIVA(2)))
    with pytest.raises(TypeError, match="to be a FrontEnd"):
        EnhanceCuts("pretrained")


def test_the_audio_transform_is_applied_from_a_manifest(recording, tmp_path):
    recording.transforms = [ExtractTalker("pretrained")]
    lhotse.CutSet.from_cuts([recording.to_cut()]).to_file(tmp_path / "cuts.jsonl")
    (cut,) = lhotse.load_manifest(tmp_path / "cuts.jsonl")
    audio = torch.from_numpy(cut.truncate(offset=0.25).load_audio())
    assert audio.shape == (3, 8000)
    assert relative_error(audio[:1], FrontEnd.pretrained()(WAVEFORM[:, 4000:])) < 1e-3
    with pytest.warns(UserWarning, match="passes one channel through"):
        recording.load_audio(channels=0)
    audio = torch.from_numpy(ExtractTalker("pretrained")(WAVEFORM.numpy(), 8000))
    assert relative_error(audio[:1], FrontEnd.pretrained(sample_rate=8000)(WAVEFORM)) < 1e-3


def test_the_audio_transform_loads_each_version_of_its_model_once(tmp_path, monkeypatch):
    path, reads, read = str(tmp_path / "model.pt"), [], storage.read
    models = FrontEnd.pretrained(), FrontEnd.pretrained(num_iterations=1)
    monkeypatch.setattr(storage, "read", lambda path: reads.append(path) or read(path))
    outputs = []
    for model in models:
        model.save(path)
        outputs += [ExtractTalker(path)(WAVEFORM.numpy(), 16000) for _ in range(2)]
    assert len(reads) == 2
    assert not np.array_equal(outputs[0], outputs[2])


@pytest.mark.filterwarnings("ignore:ExtractTalker passes")
@pytest.mark.parametrize("channels", [1, 3])
def test_the_audio_transform_dereverberates(channels):
    transform = ExtractTalker.from_dict(ExtractTalker(dereverberate=True).to_dict())
    audio = torch.from_numpy(transform(WAVEFORM[:channels].numpy(), 16000))
    assert (
        relative_error(audio[:1], FrontEnd(16000, dereverberate=True)(WAVEFORM[:channels])) < 1e-3
    )


@pytest.fixture
def car(tmp_path):
    """A recording whose wanted talker is the quieter, beside hello.wav and tuned.pt."""
    for name, samples in {"car": places.scene(), "hello": places.enrollment()}.items():
        soundfile.write(tmp_path / f"{name}.wav", samples.T, 16000, "FLOAT")
    places.save_tuned(tmp_path / "tuned.pt")
    return lhotse.Recording.from_file(tmp_path / "car.wav")


def test_cuts_follow_a_pilot_or_a_clip_in_any_form(car, tmp_path):
    clip = lhotse.Recording.from_file(tmp_path / "hello.wav")
    forms = tmp_path / "hello.wav", clip.resample(32000), clip.to_cut(), clip.load_audio()
    transforms = [EnhanceCuts(FrontEnd(16000), enrollment=form) for form in forms]
    for transform in (*transforms, EnhanceCuts(FrontEnd.load(tmp_path / "tuned.pt"))):
        assert places.score(torch.tensor(transform(car.to_cut()).load_audio())) > 5


@pytest.mark.parametrize(("name", "file"), [("model", "tuned.pt"), ("enrollment", "hello.wav")])
def test_a_manifest_keeps_whom_to_extract(car, tmp_path, name, file):
    car.transforms = [ExtractTalker(**{name: str(tmp_path / file)})]
    lhotse.RecordingSet.from_recordings([car]).to_file(tmp_path / "recordings.jsonl")
    (again,) = lhotse.RecordingSet.from_file(tmp_path / "recordings.jsonl")
    assert places.score(torch.tensor(again.load_audio())) > 5


def test_a_bad_clip_is_refused_at_once_and_another_array_is_named(car):
    with pytest.raises(ValueError, match="only silence"):
        EnhanceCuts(FrontEnd(16000), enrollment=torch.zeros(3, 9000))
    with pytest.raises(ValueError, match=r"the cut car.*same array"):
        EnhanceCuts(FrontEnd(16000), enrollment=places.enrollment()[:2])(car.to_cut())
