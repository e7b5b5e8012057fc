"""On speech: the recommended setting's output and gradients in single precision, against double."""

import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from recipes.benchmarks.scenes import CONDITIONS, Stage, make_parser
from torchdiva import FrontEnd

LIMITS = {"output": 0.001, "input": 0.02, "weights": 0.005, "weights alone": 0.005}


def results(mixture: Tensor, target: Tensor, dtype: torch.dtype) -> dict[str, Tensor]:
    """WPE refines its filters only where the input has a gradient, so the weights' comes twice."""
    front_end = FrontEnd.pretrained(dereverberate=True).to(mixture.device, dtype)
    x, weights = mixture.to(dtype, copy=True), list(front_end.parameters())
    output = front_end(x)
    alone = torch.autograd.grad((output - target).square().sum(), weights)
    loss = (front_end(x.requires_grad_()) - target).square().sum()
    for_x, *together = torch.autograd.grad(loss, [x, *weights])
    joined = (torch.cat([one.flatten() for one in found]) for found in (together, alone))
    return dict(zip(LIMITS, (output.detach(), for_x, *joined), strict=True))


def errors(mixture: Tensor, target: Tensor) -> dict[str, float]:
    single, double = (results(mixture, target, dtype) for dtype in (torch.float32, torch.float64))
    return {
        name: float((single[name] - exact).norm() / exact.norm()) for name, exact in double.items()
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = make_parser(__doc__, rooms=8)
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args(arguments)
    stage = Stage.from_options(options)
    scenes = (scene for condition in CONDITIONS for scene in stage.scenes(condition))
    rows = [errors(*(x.to(options.device) for x in (s.mixture, s.targets[:1]))) for s in scenes]
    for name, limit in LIMITS.items():
        values = [row[name] for row in rows]
        beyond = [index for index, value in enumerate(values) if value > limit]
        print(
            f"{name}: median {statistics.median(values):.3%}, largest {max(values):.3%}; of "
            f"{len(values)} scenes, these exceed {limit:.1%}: {beyond}"
        )


if __name__ == "__main__":
    main()
