"""Which outputs are voices, on envelopes that are made up here."""

import torch

from torchdiva.diarization.independence import Outputs, is_sure

BINS, FRAMES = 385, 800


def syllables(seed):
    """The power of a talker whose level changes ten times a second."""
    levels = torch.rand(FRAMES // 8, generator=torch.Generator().manual_seed(seed))
    return levels.repeat_interleave(8).expand(BINS, -1) ** 2


def outputs(*powers):
    source = torch.stack(powers)
    masks = 0.8 * (source > 0)
    return Outputs.of(masks, source, torch.ones(BINS, 1), torch.arange(BINS + 1))


def test_independent_outputs_are_voices_with_the_loudest_first():
    assert outputs(0.3 * syllables(0), syllables(1)).voices(lambda _: False) == [1, 0]


def test_an_output_that_follows_a_louder_one_is_not_a_voice():
    late = 0.5 * syllables(0).roll(4, -1)
    assert outputs(syllables(0), late, syllables(1)).voices(lambda _: True) in ([0, 2], [2, 0])


def test_a_faint_output_needs_proof_and_a_very_faint_one_is_nobody():
    found = outputs(syllables(0), 0.02 * syllables(1), 0.001 * syllables(2))
    assert found.voices(lambda _: False) == [0]
    assert found.voices(lambda _: True) == [0, 1]


def test_a_voice_has_no_share_while_it_only_leaks_another():
    half = FRAMES // 2
    second = torch.cat([syllables(1)[:, :half], 0.2 * syllables(0)[:, half:]], 1)
    found = outputs(syllables(0), second)
    sure = is_sure(found.shares(found.peaks()))
    assert sure[0].float().mean() > 0.9
    assert sure[1, :150].float().mean() > 0.9
    assert not sure[1, 250:].any()


def test_silence_has_no_voices():
    assert outputs(*torch.zeros(2, BINS, FRAMES)).voices(lambda _: True) == []
