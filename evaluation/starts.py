"""How often the statistical tests doubt an honest start: `python -m evaluation.starts`."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from evaluation import tasks
from examples.resnet20 import ResNet20
from polstore.judge import start
from polstore.recipe.start import statistics

SCHEMES: dict[str, Callable[[Tensor], object] | None] = {
    "torch's default": None,
    "Xavier uniform": nn.init.xavier_uniform_,
    "Xavier normal": nn.init.xavier_normal_,
    "Kaiming uniform": nn.init.kaiming_uniform_,
    "Kaiming normal, fan out": partial(nn.init.kaiming_normal_, mode="fan_out"),
    "normal": partial(nn.init.normal_, std=0.02),
    "truncated normal": partial(nn.init.trunc_normal_, std=0.02, a=-0.04, b=0.04),
    "orthogonal": nn.init.orthogonal_,
}
MODELS = (tasks.mlp, tasks.convnet, tasks.Recurrent, tasks.autoencoder)


def initialised(factory: Callable[[], nn.Module], scheme: str) -> nn.Module:
    """Return a new model whose matrices and kernels are drawn by one of the `SCHEMES`."""
    model = factory()
    draw = SCHEMES[scheme]
    for parameter in model.parameters():
        if draw and parameter.dim() > 1:
            draw(parameter)
    return model


def doubts(model: nn.Module, significance: float, *, spectral: bool, seed: int = 0) -> list[str]:
    """Return what an audit's statistical tests would find wrong with the weights as a start."""
    tensors = [parameter.detach().double().numpy() for parameter in model.parameters()]
    drawn = [tensor for tensor in tensors if not statistics.is_pattern(tensor)]
    shapes = [tensor.shape for tensor in tensors if tensor.ndim > 1]
    fans = {fan for shape in shapes for fan in statistics.fans(shape)}
    rng = np.random.default_rng(seed)
    level = significance / len(drawn)
    found = (statistics.doubt(tensor, fans, level, rng, spectral=spectral) for tensor in drawn)
    return [doubt for doubt in found if doubt]


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for scheme in SCHEMES:
        factories: list[Callable[[], nn.Module]] = [*MODELS * 30, ResNet20, ResNet20]
        models = [initialised(factory, scheme) for factory in factories]
        found = [doubts(m, start.SIGNIFICANCE, spectral=True, seed=i) for i, m in enumerate(models)]
        paper = sum(bool(doubts(model, 0.01, spectral=False)) for model in models)
        ks = sum("KS" in str(each) for each in found)
        spectral = sum("spectral" in str(each) for each in found)
        print(f"{scheme}: of {len(models)}, KS {ks}, spectral {spectral}, the paper's KS {paper}")


if __name__ == "__main__":
    main()
