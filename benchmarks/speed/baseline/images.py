"""A V-REx step of each image network."""

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from benchmarks.speed.baseline.parts import Answer, adam, autocast, timed_steps
from benchmarks.speed.works import Spec

# Repeats, kernel size, stride and channels.
_LITE0 = (
    (1, 3, 1, 16),
    (2, 3, 2, 24),
    (2, 5, 2, 40),
    (3, 3, 2, 80),
    (3, 5, 1, 112),
    (4, 5, 2, 192),
    (1, 3, 1, 320),
)


class _Sum(nn.Module):
    def __init__(self, body: list[Any], shortcut: list[Any]) -> None:
        super().__init__()
        self.body, self.shortcut = nn.Sequential(*body), nn.Sequential(*shortcut)

    def forward(self, x: Any) -> Any:
        return self.body(x).add_(self.shortcut(x))


def _conv(inputs: int, outputs: int, size: int, stride: int = 1, groups: int = 1) -> list[Any]:
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return [conv, nn.BatchNorm2d(outputs)]


def _mnist_cnn() -> tuple[list[Any], int]:
    layers = []
    for a, b, stride in [(2, 64, 1), (64, 128, 2), (128, 128, 1), (128, 128, 1)]:
        layers += [nn.Conv2d(a, b, 3, stride, 1), nn.ReLU(inplace=True), nn.GroupNorm(8, b)]
    return layers, 128


def _resnet(repeats: tuple[int, ...], bottleneck: bool) -> tuple[list[Any], int]:
    relu, inputs = nn.ReLU(inplace=True), 64
    layers = [*_conv(3, 64, 7, 2), relu, nn.MaxPool2d(3, 2, 1)]
    for stage, count in enumerate(repeats):
        width = 64 * 2**stage
        outputs = 4 * width if bottleneck else width
        for stride in [2 if stage else 1, *[1] * (count - 1)]:
            if bottleneck:
                body = [*_conv(inputs, width, 1), relu, *_conv(width, width, 3, stride), relu]
                body += _conv(width, outputs, 1)
            else:
                body = [*_conv(inputs, width, 3, stride), relu, *_conv(width, width, 3)]
            same = stride == 1 and inputs == outputs
            layers += [_Sum(body, [] if same else _conv(inputs, outputs, 1, stride)), relu]
            inputs = outputs
    return layers, inputs


def _lite0() -> tuple[list[Any], int]:
    relu, inputs = nn.ReLU6(inplace=True), 32
    layers = [*_conv(3, 32, 3, 2), relu]
    for stage, (count, size, first, outputs) in enumerate(_LITE0):
        for stride in [first, *[1] * (count - 1)]:
            wide = 6 * inputs if stage else inputs
            body = [*_conv(inputs, wide, 1), relu] if stage else []
            body += [*_conv(wide, wide, size, stride, wide), relu, *_conv(wide, outputs, 1)]
            layers += [_Sum(body, [])] if stride == 1 and inputs == outputs else body
            inputs = outputs
    return [*layers, *_conv(inputs, 1280, 1), relu], 1280


_BACKBONES = {
    "mnist_cnn": _mnist_cnn,
    "resnet18": lambda: _resnet((2, 2, 2, 2), False),
    "resnet50": lambda: _resnet((3, 4, 6, 3), True),
    "efficientnet_lite0": _lite0,
}


def network(spec: Spec) -> Answer:
    """In the `channels_last` layout, which is PyTorch's fastest, and with BatchNorm frozen."""
    layers, features = _BACKBONES[spec["backbone"]]()
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(features, 2))
    descend = adam(model.eval().to(memory_format=torch.channels_last).parameters(), spec["rate"])
    x = torch.rand(spec["domains"] * spec["batch_size"], spec["channels"], *[spec["side"]] * 2)
    x, y = x.contiguous(memory_format=torch.channels_last), torch.randint(2, (len(x),))

    def step() -> None:
        with autocast(spec):
            logits = model(x)
        losses = functional.cross_entropy(logits.float(), y, reduction="none")
        risks = losses.view(spec["domains"], -1).mean(1)
        descend(risks.mean() + 10 * risks.var(correction=0))

    parameters = sum(each.numel() for each in model.parameters())
    return timed_steps(step, spec["steps"]) | {"score": parameters}
