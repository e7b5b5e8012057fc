"""A dereverberating front end for the compiler, with WPE inside the layer's operator."""

from typing import Any

from torch import Tensor

from torchdiva._utils import checks, precision
from torchdiva.nn.examined import Examined
from torchdiva.nn.exporting import custom_op, layer_op
from torchdiva.nn.layer import FastDIVA
from torchdiva.nn.layer_options import LayerOptions
from torchdiva.nn.stages import Call, Stages, Start
from torchdiva.nn.wpe import WPE, prediction_of


def applies(stages: Stages, call: Call) -> bool:
    """The operator calls neither module. If that would show, the compiler traces the stages."""
    if stages.wpe is None or not (stages.fits_operator(call) and stages.shares_with_wpe):
        return False
    if call.activity is not None and isinstance(call.aim, Start) and call.aim.init is not None:
        return False  # The guided operator takes no `init`.
    return custom_op.may_skip(stages.layer, FastDIVA) and custom_op.may_skip(stages.wpe, WPE)


def run(stages: Stages, waveform: Tensor, call: Call) -> Tensor:
    """For an aim that does not read the spectrogram."""
    options = LayerOptions.of(stages.layer)
    wpe: Any = stages.wpe
    with precision.full(waveform.device):
        waveform = stages.cancel_echo(waveform, call.lengths)
        spec = stages.analyze(waveform, call.lengths)
        spec = stages.to_layer(stages.suppress_wind(spec, call.frames))
        hints = stages.steer(Examined(spec, call.frames), call)
        options.pipeline(spec, hints, dry=True, keep=stages.keep)  # Refuse a wrong call now.
        given = options, spec, checks.frames(call.frames, spec), hints
        extracted = layer_op.call(*given, dry=True, keep=stages.keep, wpe=prediction_of(wpe))
        return stages.synthesize(extracted, waveform.shape[-1], call.lengths)
