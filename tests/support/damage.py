"""Ways in which a spectrum can be awkward."""

import torch

from tests.support.signals import noise


def scaled(spec, index, gain):
    spec = spec.clone()
    spec[index] *= gain
    return spec


ALL = slice(None)


DAMAGE = {
    "silence": lambda x: 0 * x,
    "silent blocks": lambda x: scaled(x, (ALL, ALL, slice(x.shape[-1] * 2 // 3)), 0),
    "one frame sounds": lambda x: scaled(x, (ALL, ALL, slice(1, None)), 0),
    "dead reference": lambda x: scaled(x, 0, 0),
    "one live channel": lambda x: scaled(x, slice(1, None), 0),
    "nearly silent channel": lambda x: scaled(x, -1, 1e-9),
    "duplicated channel": lambda x: torch.cat([x[:1], x[:-1]]),
    "one source, no noise": lambda x: x[:1] * noise(*x.shape[:2], 1, dtype=x.dtype),
    "empty bin": lambda x: scaled(x, (ALL, 0), 0),
    "faint bin": lambda x: scaled(x, (ALL, -1), 1e-12),
    "constant": torch.ones_like,
    "constant magnitude": torch.sgn,
    "click": lambda x: scaled(x, (ALL, ALL, -1), 1e6),
    "Gaussian": lambda x: noise(*x.shape, dtype=x.dtype),
    "two frames": lambda x: x[..., :2],
}
