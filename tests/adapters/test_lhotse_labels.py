"""All that is attached to a cut still lines up with its audio after `EnhanceCuts`.

The words are tones of their own pitch, and each label says which is sounding. So the labels are
checked against the audio itself, and not against a second calculation of their times.
"""

import numpy as np
import pytest
import soundfile

from torchdiva import FrontEnd

lhotse = pytest.importorskip("lhotse")

from lhotse.cut import MixedCut, MixTrack  # noqa: E402
from lhotse.dataset.collation import collate_audio  # noqa: E402
from lhotse.features import io  # noqa: E402
from lhotse.supervision import AlignmentItem  # noqa: E402
from lhotse.utils import fastcopy  # noqa: E402

from torchdiva.adapters.lhotse import EnhanceCuts  # noqa: E402

pytestmark = pytest.mark.wide

RATE, SHIFT, PITCH = 16000, 0.01, 400
# Word n sounds at n times PITCH, for 0.2 s. There are two sentences of two words.
WORDS = [AlignmentItem(str(n), 0.4 * n + 0.2, 0.2, 0.5) for n in range(1, 5)]
SENTENCES = {"first": (0.5, WORDS[:2]), "second": (1.3, WORDS[2:])}
LABELS = np.zeros(240, np.int32)
for word in WORDS:
    LABELS[round(word.start / SHIFT) : round(word.end / SHIFT)] = int(word.symbol)
CLEAN = 0.3 * np.sin(2 * np.pi * PITCH * LABELS.repeat(160) * np.arange(38400) / RATE)


class FirstMicrophone(FrontEnd):
    def forward(self, waveform):
        return waveform[:1]


enhance = EnhanceCuts(FirstMicrophone(RATE))


def stored(values, writer=None, **timing):
    with writer or io.MemoryRawWriter() as opened:
        return opened.store_array("key", values, **timing)


def frames(values=LABELS, writer=None, start=0.0, shift=SHIFT, axis=0):
    return stored(values, writer, frame_shift=shift, temporal_dim=axis, start=start)


def recorded(path, samples, rate=RATE):
    soundfile.write(path, samples, rate, "FLOAT")
    return lhotse.Recording.from_file(path)


@pytest.fixture
def whole(tmp_path):
    cut = recorded(tmp_path / "room.wav", CLEAN[:, None] * [1, 0.5, -1]).to_cut()
    cut.supervisions = [
        lhotse.SupervisionSegment(name, "room", start, 0.8, [0, 1, 2], alignment={"word": words})
        for name, (start, words) in SENTENCES.items()
    ]
    cut.target_recording = recorded(tmp_path / "target.wav", CLEAN)
    cut.embedding, cut.topic = stored(np.arange(5.0)), "weather"
    return cut


def first(cut):
    return cut.truncate(offset=0.5, duration=0.8)


def second(cut):
    return cut.truncate(offset=1.3, duration=0.8)


def unlabelled(cut):
    return fastcopy(cut.truncate(duration=0.5), custom=None, supervisions=[])


def nested(cut):
    """With a muted track, lhotse keeps a mixed cut as one track of the next."""
    tracks = [MixTrack(second(cut), offset=0.2), MixTrack(first(cut), mute=True)]
    return first(cut).append(MixedCut("inner", tracks))


# Each with the words that are heard in it.
EDITS = {
    "whole": (lambda c: c, "1234"),
    "truncate": (second, "34"),
    "truncate twice": (lambda c: c.truncate(offset=0.2).truncate(offset=0.3, duration=0.8), "12"),
    "trim": (lambda c: list(c.trim_to_supervisions(False, keep_all_channels=True))[1], "34"),
    "extend": (lambda c: first(c).extend_by(duration=0.7, direction="left"), "12"),
    "pad left": (lambda c: second(c).pad(1.5, direction="left"), "34"),
    "pad right": (lambda c: second(c).pad(1.5), "34"),
    "pad both": (lambda c: second(c).pad(1.5, direction="both"), "34"),
    "pad between frames": (lambda c: second(c).pad(num_samples=20011, direction="left"), "34"),
    "append": (lambda c: second(c).append(first(c)), "3412"),
    "append after a gap": (lambda c: second(c).pad(1.1).append(first(c)), "3412"),
    "append to noise": (lambda c: unlabelled(c).append(second(c)), "34"),
    "append, truncate": (lambda c: second(c).append(first(c)).truncate(offset=0.05), "3412"),
    "mix": (lambda c: second(c).mix(unlabelled(c), offset_other_by=0.6), "34"),
    "mix into noise": (lambda c: unlabelled(c).mix(second(c), offset_other_by=0.25), "34"),
    "nested": (nested, "1234"),
    "volume": (lambda c: second(c).perturb_volume(2).pad(1, direction="left"), "34"),
    "resample": (lambda c: second(c).resample(8000).pad(1, direction="left").resample(RATE), "34"),
}
SPEEDS = {
    "speed": lambda c: c.perturb_speed(1.1),
    "slower twice": lambda c: c.perturb_speed(0.95).perturb_speed(0.95),
}


def word_at(audio, rate, start, end):
    """The number of the tone that fills this time but for its edges, or 0 for silence."""
    piece = audio[round((start + 0.015) * rate) : round((end - 0.015) * rate)]
    if np.abs(piece).max() < 0.01:
        return 0
    assert min(part.std() for part in np.array_split(piece, 10)) > 0.1
    return np.abs(np.fft.rfft(piece, rate)).argmax() / PITCH


def assert_in_step(cut, said, pitch=1.0):
    lhotse.validate(cut)
    audio, target = cut.load_audio()[0], cut.load_target_recording()[0]
    rate = cut.target_recording.sampling_rate
    assert len(target) == pytest.approx(cut.duration * rate, abs=1)
    words = [(word, s) for s in cut.supervisions for word in s.alignment["word"]]
    assert "".join(word.symbol for word, _ in words) == said
    for word, segment in words:
        assert segment.start < word.start < word.end < segment.end
        assert word.score == 0.5
        for signal in [(audio, RATE), (target, rate)]:
            number = word_at(*signal, word.start, word.end)
            assert number == pytest.approx(pitch * int(word.symbol), abs=0.03)
            assert word_at(*signal, word.end, word.end + 0.08) == 0
    assert (cut.load_embedding().tolist(), cut.topic) == ([0, 1, 2, 3, 4], "weather")


def assert_frames_in_step(labels, cut):
    expected = np.zeros(round(cut.duration / SHIFT))
    for word in (word for s in cut.supervisions for word in s.alignment["word"]):
        expected[round(word.start / SHIFT) : round(word.end / SHIFT)] = int(word.symbol)
    np.testing.assert_allclose(labels, expected, atol=0.05)


@pytest.mark.parametrize("edit", EDITS)
def test_labels_line_up_after_an_edit(whole, edit):
    whole.labels = frames()
    change, said = EDITS[edit]
    cut = change(whole)
    before = cut.to_dict()
    mono = enhance(cut)
    assert cut.to_dict() == before
    assert_in_step(mono, said)
    assert [(s.id, s.start) for s in mono.supervisions] == [
        (s.id, s.start) for s in cut.supervisions
    ]
    assert_frames_in_step(mono.load_labels(), mono)
    assert mono.load_labels().dtype == LABELS.dtype


@pytest.mark.parametrize("edit", ["truncate", "pad both", "append", "mix into noise", "resample"])
@pytest.mark.parametrize("speed", SPEEDS)
def test_the_target_follows_a_change_of_speed(whole, edit, speed):
    (change, said), perturb = EDITS[edit], SPEEDS[speed]
    assert_in_step(enhance(perturb(change(whole))), said, whole.duration / perturb(whole).duration)


def test_the_target_follows_a_change_of_speed_before_the_cutting(whole):
    _, cut = whole.perturb_speed(0.9).trim_to_supervisions(False, keep_all_channels=True)
    assert_in_step(enhance(cut.pad(1.5, direction="left")), "34", 0.9)


def test_a_target_that_has_the_speed_already_is_not_changed_again(whole, tmp_path):
    cut = second(whole).perturb_speed(1.1)
    cut.target_recording = whole.target_recording.perturb_speed(1.1)
    cut = fastcopy(cut, custom={**cut.custom, "embedding": None})
    lhotse.CutSet.from_cuts([cut]).to_file(tmp_path / "cuts.jsonl")
    (cut,) = lhotse.load_manifest(tmp_path / "cuts.jsonl")
    assert_in_step(enhance(cut.with_custom("embedding", stored(np.arange(5.0)))), "34", 1.1)


def test_the_target_follows_a_change_of_tempo(whole, monkeypatch):
    """Newer versions of torchaudio lack what lhotse changes the tempo with."""

    def skip_samples(self, samples, rate):
        return samples[:, :: round(self.factor)]

    monkeypatch.setattr(lhotse.augmentation.Tempo, "__call__", skip_samples)
    mono = enhance(second(whole).perturb_tempo(2).pad(1, direction="left"))
    np.testing.assert_array_equal(mono.load_target_recording(), mono.load_audio())
    word = mono.supervisions[0].alignment["word"][0]
    assert word_at(mono.load_audio()[0], RATE, word.start, word.end) == 6


@pytest.mark.parametrize("edit", ["truncate", "pad left", "append"])
@pytest.mark.parametrize(
    "writer", ["MemoryLilcomWriter", "LilcomChunkyWriter", "NumpyFilesWriter", "MemoryRawWriter"]
)
def test_arrays_of_any_storage_keep_their_values(whole, tmp_path, edit, writer):
    if "Lilcom" in writer:
        pytest.importorskip("lilcom")
    values = LABELS[30:, None] + np.float32([0, 0.013])
    whole.labels = frames(values, getattr(io, writer)(tmp_path / "arrays"), start=0.3)
    mono = enhance(EDITS[edit][0](whole))
    assert_frames_in_step(mono.load_labels()[:, 0], mono)
    assert set(mono.load_labels().flat) <= {0, *whole.labels.load().flat}


def test_time_may_be_the_last_axis_as_far_as_lhotse_can_read_it(whole):
    whole.labels = frames(np.stack([LABELS, -LABELS]), axis=1)
    mono = enhance(second(whole).pad(1, direction="left"))
    assert_frames_in_step(-mono.load_labels()[1], mono)
    whole.labels = frames(np.tile(LABELS, (100, 1)), axis=1)
    with pytest.raises(ValueError, match="labels with time as its first axis"):
        enhance(second(whole))


def test_arrays_are_padded_as_lhotse_pads_them(whole):
    whole.labels = frames()
    cut = second(whole).pad(1.5, direction="both", pad_value_dict={"labels": -1})
    assert cut.load_labels()[0] == -1
    np.testing.assert_array_equal(enhance(cut).load_labels(), cut.load_labels())


def test_targets_that_overlap_are_summed_as_lhotse_sums_them(whole):
    cut = second(whole).mix(first(whole), offset_other_by=0.1, snr=6)
    np.testing.assert_allclose(enhance(cut).load_target_recording(), cut.load_target_recording())


def test_a_target_keeps_its_own_rate_and_selected_channel(whole, tmp_path):
    whole.target_recording = recorded(tmp_path / "two.wav", CLEAN[::2, None] * [0, 1], RATE // 2)
    whole.target_recording_channel_selector = [1]
    mono = enhance(second(whole).pad(1.5, direction="left"))
    assert mono.load_target_recording().shape == (1, 12000)
    assert_in_step(mono, "34")


def test_audio_that_is_not_aligned_stays_whole(whole, tmp_path):
    whole.prompt, whole.prompt_unaligned = recorded(tmp_path / "prompt.wav", CLEAN[:999]), True
    whole.supervisions[1].voice = whole.prompt
    mono = enhance(second(whole).append(first(whole)))
    assert mono.load_prompt().shape == (1, 999)
    assert mono.supervisions[0].voice == whole.prompt


@pytest.mark.parametrize("edit", ["truncate", "pad left", "append"])
def test_the_fields_of_a_supervision_move_with_it(whole, edit):
    segment = whole.supervisions[1]
    segment.own, segment.all = frames(LABELS[130:210], start=1.3), frames()
    segment.close = whole.target_recording
    moved = enhance(EDITS[edit][0](whole)).supervisions[0]
    np.testing.assert_array_equal(moved.load_own(), LABELS[130:210])
    np.testing.assert_array_equal(moved.load_all(), LABELS[130:210])
    np.testing.assert_array_equal(moved.load_close(), segment.load_close())


def test_alignments_that_count_from_the_cut_already_are_not_moved_twice(whole):
    cut = second(whole)
    cut.supervisions[0].alignment = {"word": [word.with_offset(-1.3) for word in WORDS[2:]]}
    assert_in_step(enhance(cut.pad(1, direction="left")), "34")


def test_a_word_before_the_cut_keeps_its_distance(whole):
    (segment,) = enhance(whole.truncate(offset=1.7)).supervisions
    assert [segment.start, *(w.start for w in segment.alignment["word"])] == [-0.4, -0.3, 0.1]


def test_lhotse_goes_on_from_an_enhanced_cut(whole):
    whole.labels = frames()
    mono = enhance(second(whole).append(first(whole)))
    for piece, number in zip(mono.trim_to_alignments("word"), [3, 4, 1, 2], strict=True):
        assert word_at(piece.load_audio()[0], RATE, 0, 0.2) == number
        assert set(piece.load_labels()) == {number}
    batch = lhotse.CutSet.from_cuts([mono, enhance(second(whole))])
    audio, targets = (
        collate_audio(batch, recording_field=f)[0] for f in (None, "target_recording")
    )
    np.testing.assert_array_equal(targets, audio)
    assert_in_step(enhance(mono.pad(2, direction="left")), "3412")


@pytest.mark.parametrize("factor", [0.9, 1.1])
def test_frames_must_be_computed_after_a_change_of_speed(whole, factor):
    for labels in (frames(), frames(LABELS[130:210], start=1.3)):
        with pytest.raises(ValueError, match="Frames cannot follow a change of speed"):
            enhance(second(whole).with_custom("labels", labels).perturb_speed(factor))
    cut = second(whole).perturb_speed(factor)
    cut.labels = frames(np.arange(round(cut.duration / SHIFT) - 1), start=cut.start)
    for later in (cut, cut.truncate(offset=0.2)):
        np.testing.assert_array_equal(enhance(later).load_labels(), later.load_labels())


def test_what_cannot_be_kept_is_named(whole, tmp_path):
    def refused(cut, message):
        with pytest.raises(ValueError, match=f"labels of the cut {cut.id}.*{message}"):
            enhance(cut)

    def followed_by(name, value, cut=whole):
        return first(cut).append(second(cut).with_custom(name, value))

    labelled, name = whole.with_custom("labels", frames()), "target_recording"
    refused(first(labelled).mix(second(labelled)), "labels in one track at a time")
    refused(followed_by("labels", frames(shift=0.02), labelled), "labels with one frame shift")
    refused(followed_by("labels", "text", labelled), "the same labels")
    refused(followed_by("embedding", stored(np.ones(5))), "the same embedding")
    refused(followed_by(f"{name}_unaligned", True), f"the same {name}")
    refused(followed_by(name, whole.target_recording.resample(8000)), "8000 and 16000 Hz")
    two = whole.with_custom(name, recorded(tmp_path / "two.wav", CLEAN[:, None] * [1, 1]))
    refused(followed_by(name, whole.recording, two), r"channels of target_recording.*\[2, 3\]")
    refused(second(whole).with_custom("labels", frames(LABELS[130:210])), "labels to cover")
    short = second(whole).with_custom(name, recorded(tmp_path / "short.wav", CLEAN[:12800]))
    refused(short, f"to reach the cut's end.*{name}_unaligned")
    refused(short.perturb_speed(1.1), "before or after its change of speed")
    # lhotse restarts the recording here, and leaves the words where they were.
    refused(second(whole).move_to_memory(), "word alignment to match the supervision second")


def test_one_channel_of_an_array_is_noticed_in_a_padded_cut(whole):
    with pytest.warns(UserWarning, match="keep_all_channels"):
        enhance(whole.with_channels(0).pad(3))
