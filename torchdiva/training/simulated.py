"""The data module that mixes scenes on the fly."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from torchdiva._utils import checks
from torchdiva.training.batches import Batch, Example, collate
from torchdiva.training.corpora import MIN_SPEAKERS, Clip, split_music, split_noise, split_speech
from torchdiva.training.loading import BatchData, Batches, Objection
from torchdiva.training.rooms import MICROPHONES, RATE, SPLITS, Room, RoomBank, default_cache
from torchdiva.training.scenes import Conditions, Mixer
from torchdiva.training.synthetic import toy_corpus

# A training batch draws from so many batches' worth of utterances of similar length.
_BUCKET = 4


class SimulatedData(BatchData):
    """Speech and noise at 16 kHz, mixed in rooms that are simulated once and cached.

    Training never repeats a scene, while validation and test are fixed. The three splits share no
    speaker, room, noise or tune.

    Args:
        speech: A folder in LibriSpeech's layout. With no folders at all, a toy corpus is used.
        noise: A folder of audio files.
        more_speech: Further folders of speech, for training alone.
        more_noise: Further folders of noise.
        music: A folder of music, if `conditions` ask for any. Each split takes whole files.
        test_speech: Other speakers. None holds some of `speech` out.
        test_noise: Other noise. None holds a stretch of each file out.
        conditions: What the scenes are like.
        scenes: How many make an epoch of training, the validation and the test.
        rooms: How many each of those three has, of each kind that `conditions` asks for.
        batch_size: For each process. A training batch has one number of microphones.
        num_workers: As for `DataLoader`.
        seed: For the scenes of training.
        cache: Where the rooms are kept, 5 or 12 MB each. None is `torchdiva` in the user's cache.
    """

    def __init__(
        self,
        *,
        speech: Path | None = None,
        noise: Path | None = None,
        more_speech: Sequence[Path] = (),
        more_noise: Sequence[Path] = (),
        music: Path | None = None,
        test_speech: Path | None = None,
        test_noise: Path | None = None,
        conditions: Conditions = Conditions(),  # noqa: B008
        scenes: tuple[int, int, int] = (2000, 100, 200),
        rooms: tuple[int, int, int] = (240, 24, 40),
        batch_size: int = 4,
        num_workers: int = 0,
        seed: int = 0,
        cache: Path | None = None,
    ) -> None:
        super().__init__(batch_size, num_workers)
        folders = [f and Path(f) for f in (speech, noise, test_speech, test_noise)]
        if any(folders) and not (speech and noise):
            raise ValueError(
                f"Expected folders of speech and of noise, found {speech} and {noise}."
            )
        if conditions.music and not music:
            raise ValueError("Expected a folder of music for these conditions, found none.")
        self._music = Path(music) if music else None
        self._speech, self._noise, self._test_speech, self._test_noise = folders
        self._more_speech, self._more_noise = [*map(Path, more_speech)], [*map(Path, more_noise)]
        self._conditions, self._seed = conditions, checks.integer("seed", seed, 0)
        self._cache = Path(cache or default_cache())
        counts = [checks.integer("scenes", count, 1) for count in scenes]
        self._scenes = dict(zip(SPLITS, counts, strict=True))
        self._rooms = {s: RoomBank(s, n, self._cache) for s, n in zip(SPLITS, rooms, strict=True)}

    def setup(self, stage: str) -> None:
        """Wrong folders are reported before the model is set up, and any room simulated."""
        _ = self._mixers

    def batches(self, split: str) -> Batches:
        mixer, near = self._mixers[split], self._rooms[split]
        distant = RoomBank(split, near.count, self._cache, distant=True)
        if self._conditions.distant < 1:
            near.prepare()
        if self._conditions.distant > 0 or self._conditions.lone > 0:
            distant.prepare()
        seed = self._seed if split == "train" else 0
        return Scenes(mixer, near, self._scenes[split], self.batch_size, seed, distant)

    def transcripts(self) -> list[str]:
        return [clip.text for clip in self._mixers["train"].speech]

    def _leave_out(self, split: str, why: Objection) -> tuple[dict[str, str], int]:
        mixer, reasons, kept = self._mixers[split], {}, []
        for clip in mixer.speech:
            text = clip.text if self._conditions.seconds is None else ""
            if reason := why(text, clip.seconds()):
                reasons[clip.path.stem] = reason
            else:
                kept.append(clip)
        if len({clip.speaker for clip in kept}) < MIN_SPEAKERS:
            return reasons, 0
        self._mixers[split] = replace(mixer, speech=kept)
        return reasons, len(kept)

    @cached_property
    def _mixers(self) -> dict[str, Mixer]:
        if self._speech is None or self._noise is None:
            self._speech, self._noise = toy_corpus(self._cache)
        speech = split_speech(self._speech, self._test_speech, self._more_speech)
        noise = split_noise(self._noise, self._test_noise, self._more_noise)
        music = split_music(self._music) if self._music else {}
        return {
            split: Mixer(speech[split], noise[split], self._conditions, music.get(split, ()))
            for split in SPLITS
        }


@dataclass(frozen=True)
class Scenes(Batches):
    """`count` scenes in the rooms of one split."""

    mixer: Mixer
    rooms: RoomBank
    count: int
    batch_size: int
    seed: int
    distant_rooms: RoomBank | None = None

    def __len__(self) -> int:
        return math.ceil(self.count / self.batch_size)

    def __getitem__(self, index: int) -> Batch:
        split = SPLITS.index(self.rooms.split)
        key, examples = [self.seed, split, index], []
        random = np.random.default_rng(key)
        size = self._draw_size(random)
        for number, clip in self._clips(index, random).items():
            if (
                self.rooms.split == "train"
            ):  # One size for the batch, which wastes little on padding.
                scene = np.random.default_rng([*key, number + 1])
            else:  # The same scene at any batch size.
                scene = np.random.default_rng([self.seed, split, 0, number + 1])
                size = self._draw_size(scene)
            example = self._mix(clip, *size, scene)
            examples.append(example._replace(name=f"{number:06}-{example.name}"))
        return collate(examples)

    def draw_room(self, distant: float, channels: int, random: np.random.Generator) -> Room:
        """With so many of its microphones. It is a distant one with this probability."""
        rooms = self.rooms
        if self.distant_rooms and distant and random.random() < distant:
            rooms = self.distant_rooms
        room = rooms[int(random.integers(len(rooms)))]
        return room.with_microphones(random.permutation(MICROPHONES)[:channels].tolist())

    def _draw_size(self, random: np.random.Generator) -> tuple[int, float]:
        """The microphones, and the most seconds."""
        conditions = self.mixer.conditions
        channels = int(random.integers(*conditions.channels, endpoint=True))
        return channels, random.uniform(*conditions.seconds or (0, 0))

    def _mix(
        self, clip: Clip, channels: int, longest: float, random: np.random.Generator
    ) -> Example:
        mixer = self.mixer.for_scene(random)
        room = self.draw_room(mixer.conditions.distant, channels, random)
        if (seconds := mixer.conditions.seconds) is None:
            return mixer.mix(clip, room, None, random)
        samples = math.ceil(RATE * random.uniform(max(seconds[0], 0.85 * longest), longest))
        return mixer.mix(clip, room, samples, random)

    def _clips(self, index: int, random: np.random.Generator) -> dict[int, Clip]:
        """By scene number: random ones in training, and otherwise evenly spread over the corpus."""
        clips, size = self._ordered, self.batch_size
        numbers = range(index * size, (index + 1) * size)
        if self.rooms.split != "train":
            if index >= len(self):
                raise IndexError(f"Expected a batch below {len(self)}, found {index}.")
            return {n: clips[n * len(clips) // self.count] for n in numbers if n < self.count}
        picks = random.integers(len(clips)) + random.permutation(_BUCKET * size)
        return {n: clips[pick % len(clips)] for n, pick in zip(numbers, picks, strict=False)}

    @cached_property
    def _ordered(self) -> list[Clip]:
        """By the size of the file, which tells the length well enough to save on padding."""
        return sorted(self.mixer.speech, key=lambda clip: clip.path.stat().st_size)
