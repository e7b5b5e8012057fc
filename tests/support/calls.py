"""Ways to call a module that the tests of several stages share."""

import itertools

import torch
from torch.nn.functional import pad

from tests.support.signals import output_and_gradient, relative_error


def collate(items, filler):
    longest = max(item.shape[-1] for item in items)
    return torch.stack([pad(x, (0, longest - x.shape[-1]), value=filler) for x in items])


def assert_as_if_alone(module, items, filler, masks=None):
    lengths = [item.shape[-1] for item in items]
    options = {} if masks is None else {"mask": collate(masks, filler)}
    together = output_and_gradient(module, collate(items, filler), torch.tensor(lengths), **options)
    for i, (item, length) in enumerate(zip(items, lengths, strict=True)):
        options = {} if masks is None else {"mask": masks[i]}
        alone = output_and_gradient(module, item, **options)
        for found, expected in zip(together, alone, strict=True):
            assert relative_error(found[i, ..., :length], expected) < 1e-3
            assert not found[i, ..., length:].any()


def cut(signal, sizes):
    start = 0
    for size in itertools.cycle(sizes):
        if start >= signal.shape[-1]:
            return
        yield signal[..., start : start + size]
        start += size


def play(stream, waveform, sizes=(1000,)):
    return torch.cat([*(stream(chunk) for chunk in cut(waveform, sizes)), stream.flush()], -1)


def leaves(*tensors):
    return [tensor.detach().requires_grad_() for tensor in tensors]


def bytes_kept(layer, spec):
    storages = {}

    def pack(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
        layer(*leaves(spec))
    return sum(storage.nbytes() for storage in storages.values())
