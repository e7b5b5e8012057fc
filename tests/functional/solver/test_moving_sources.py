"""Mixtures that obey the paper's conditions are separated with blocks, and not without."""

import pytest
import torch

from tests.support.signals import bursts, noise, uniform
from torchdiva import FastDIVA

pytestmark = pytest.mark.wide

BLOCKS, SIZE, CHANNELS = 5, 3000, 4
real_and_complex = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)


def worst_isr(layer, demixing, dtype):
    """In dB, over the extracted sources, each started from a rough guess of its true filter."""
    mixing, count = torch.linalg.inv(demixing), layer.num_sources
    sources = bursts(CHANNELS, 1, BLOCKS * SIZE, dtype).view(CHANNELS, BLOCKS, SIZE)
    sources = sources * (0.3 + uniform(CHANNELS, BLOCKS, 1))  # As in the paper, levels vary.
    images = torch.einsum("tcs,stn->sctn", mixing, sources).reshape(CHANNELS, CHANNELS, 1, -1)
    init = demixing.mean(0)[:count, None].conj() + 0.05 * noise(count, 1, CHANNELS, dtype=dtype)
    beamformer = layer.estimate(images.sum(0), init=init)
    power = torch.stack([beamformer.apply(image).abs().square().sum((1, 2)) for image in images])
    wanted = power.diagonal()
    return 10 * ((power.sum(0) - wanted) / wanted).log10().max()


def varying(dtype):
    return torch.eye(CHANNELS) + 0.3 * noise(BLOCKS, CHANNELS, CHANNELS, dtype=dtype, seed=3)


@real_and_complex
def test_c1_needs_blocks(dtype):
    """(C1): the first two rows of the demixing matrix are constant."""
    demixing = varying(dtype)
    demixing[:, :2] = demixing[0, :2]
    dynamic, static = (FastDIVA.published(2, blocks, 30, scaling="unit") for blocks in (BLOCKS, 1))
    assert worst_isr(dynamic, demixing, dtype) < -38 < worst_isr(static, demixing, dtype)


@real_and_complex
def test_c2_needs_block_deflation(dtype):
    """(C2): each filter is constant once the earlier sources are subtracted."""
    triangular = varying(dtype).tril()
    demixing = torch.linalg.inv(triangular) @ varying(dtype)[0]
    dynamic, static = (
        FastDIVA.published(3, blocks, 30, "block_deflation", scaling="unit")
        for blocks in (BLOCKS, 1)
    )
    assert worst_isr(dynamic, demixing, dtype) < -25
    assert worst_isr(static, demixing, dtype) > -15
