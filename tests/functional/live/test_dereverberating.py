"""The prediction of a trained stream."""

import torch

from tests.support.scenes import RATE, distant_talker, sdr
from torchdiva.functional.common.layout import one_block
from torchdiva.functional.common.settings import DRY_HOP_SECONDS, DRY_SPEECH
from torchdiva.functional.live import dereverberating
from torchdiva.functional.preprocessing.observation import examine_and_repair
from torchdiva.nn.stft import STFT


def test_it_does_no_harm_at_first_and_then_removes_reverberation():
    (heard, dry), stft = distant_talker(), STFT.near(DRY_HOP_SECONDS * RATE)
    spec, running, parts = stft(heard)[None], None, []
    for start in range(0, spec.shape[-1], 13):
        recent = spec[..., max(start - 180, 0) : start + 13].contiguous()
        observation = examine_and_repair(recent, one_block(recent, None), DRY_SPEECH)
        part, running = dereverberating.advance(
            observation, min(13, spec.shape[-1] - start), running
        )
        parts.append(part[0, 0])
    output = stft.inverse(torch.cat(parts, -1), len(dry))

    def gain(part):
        return sdr(output[part], dry[part]) - sdr(heard[0, part], dry[part])

    assert gain(slice(RATE)) > 0
    assert gain(slice(3 * RATE, None)) > 3
