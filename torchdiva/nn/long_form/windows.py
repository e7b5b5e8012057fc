"""Cutting a long recording into overlapping windows, and joining what is extracted from them."""

import itertools
import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchdiva.nn.long_form.parameters import SEAMS


def overlap_of(longest: int, sample_rate: int) -> int:
    return min(round(SEAMS.overlap_seconds * sample_rate), longest // 4)


def plan_windows(num_samples: int, longest: int, overlap: int) -> list[range]:
    """The fewest windows of equal length, at most `longest`, that cover the recording."""
    if num_samples <= longest:
        return [range(num_samples)]
    advance = num_samples - overlap
    count = math.ceil(advance / (longest - overlap))
    return [range(n * advance // count, (n + 1) * advance // count + overlap) for n in range(count)]


def regroup(chunks: Iterable[Tensor], longest: int, overlap: int) -> Iterator[Tensor]:
    """The windows of a stream. Two are held back, so that the last one is not a short one."""
    held, length = [], 0
    for chunk in chunks:
        held.append(chunk.clone())  # Readers may fill one buffer again and again.
        length += chunk.shape[-1]
        if length > 2 * longest - overlap:
            rest = torch.cat(held, -1)
            while rest.shape[-1] > 2 * longest - overlap:
                yield rest[..., :longest]
                rest = rest[..., longest - overlap :]
            held, length = [rest], rest.shape[-1]
    if length:
        rest = torch.cat(held, -1)
        yield from (rest[..., w.start : w.stop] for w in plan_windows(length, longest, overlap))


def fade_in(like: Tensor, length: int) -> Tensor:
    """Both sides of a seam hold the same voice, so this and its mirror image sum to one."""
    return torch.linspace(0, math.pi / 2, length).to(like).sin().square()


def join(tail: Tensor, voices: Tensor) -> Tensor:
    """The (source, ..., time) `voices`, in the order of the `tail` before, and faded in from it."""
    overlap = tail.shape[-1]
    voices = voices[_matching_order(tail, voices[..., :overlap])]
    voices[..., :overlap] = torch.lerp(tail, voices[..., :overlap], fade_in(tail, overlap))
    return voices


def _matching_order(before: Tensor, after: Tensor) -> list[int]:
    """For each source `before`, the one `after` that continues it."""
    old, new = before.flatten(1).cpu().double(), after.flatten(1).cpu().double()
    similarity = (old @ new.T).abs()
    order = list(range(len(old)))
    for first, second in list(itertools.combinations(order, 2)) * len(order):
        kept = similarity[first, order[first]] + similarity[second, order[second]]
        swapped = similarity[first, order[second]] + similarity[second, order[first]]
        if swapped > SEAMS.swap_margin * kept:
            order[first], order[second] = order[second], order[first]
    return order
