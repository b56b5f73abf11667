"""The supervised works."""

import time
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from benchmarks.speed.baseline.parts import Answer, adam, autocast, mlp
from benchmarks.speed.tabular import table
from benchmarks.speed.works import Spec

_SEM_SETTINGS, _SEM_WEIGHTS, _SEM_SLICE = 8, 6, 0.1


def _colored(images: Any, digits: Any, flip: float) -> tuple[Any, Any]:
    labels = (digits < 5) ^ (torch.rand(len(digits)) < 0.25)
    colour = functional.one_hot((labels ^ (torch.rand(len(digits)) < flip)).long(), 2)
    return (colour[:, :, None] * images[:, None] / 255).flatten(1), labels.float()[:, None]


def cmnist(spec: Spec) -> Answer:
    """V-REx on full batches, with the first of the penalty weights."""
    started = time.perf_counter()
    with np.load(spec["digits"]) as file:
        images, digits = torch.tensor(file["images"]).flatten(1), torch.tensor(file["labels"])
    halves = zip(torch.randperm(50_000).chunk(2), (0.2, 0.1), strict=True)
    train = [_colored(images[rows], digits[rows], flip) for rows, flip in halves]
    if spec.get("precision") == "bfloat16":  # Or autocast would convert them at every step.
        train = [(x.bfloat16(), y) for x, y in train]
    model = mlp(392, spec["width"], spec["width"], 1)
    descend = adam(model.parameters(), spec["learning_rate"])
    for step in range(spec["steps"]):
        with autocast(spec):
            outputs = [(model(x).float(), y) for x, y in train]
        first, second = (functional.binary_cross_entropy_with_logits(*pair) for pair in outputs)
        weight = spec["penalty_weights"][0] if step >= spec["onset"] else 1
        norm = sum(each.square().sum() for each in model.parameters())
        descend((first + second + spec["l2"] * norm + weight * (first - second) ** 2) / weight)
    with torch.no_grad():
        probes = [_colored(images[50_000:], digits[50_000:], flip) for flip in (0.1, 0.9)]
        worst = min(float(((model(x) > 0) == y).float().mean()) for x, y in probes)
    return {"seconds": time.perf_counter() - started, "score": worst}


def sem(spec: Spec) -> Answer:
    """A tenth of one fit of each iterative method. ERM and ICP are not counted."""
    dim, steps = spec["dim"], max(round(spec["steps"] * _SEM_SLICE), 1)
    x = torch.randn(2, spec["rows"], dim) * torch.tensor([0.2, 2])[:, None, None]
    y = x[..., : dim // 2].sum(2) + torch.randn(2, spec["rows"])
    started = time.perf_counter()
    for offsets in (torch.zeros(2), y.var(1, correction=0)):
        weights = torch.ones(dim, requires_grad=True)
        descend = adam([weights], 1e-3)
        for _ in range(steps):
            risks = (x @ weights - y).square().mean(1)
            descend(0.1 * risks.sum() + 0.9 * (risks - offsets).diff().square().sum())
    phi = torch.eye(dim, requires_grad=True)
    descend = adam([phi], 1e-3)
    for _ in range(steps):
        errors = x @ phi.sum(1) - y
        slopes = (errors[:, None] @ x)[:, 0] @ phi * (2 / spec["rows"])
        descend(0.1 * errors.square().mean(1).sum() + 0.9 * slopes.square().mean(1).sum())
    fits = _SEM_SETTINGS * _SEM_WEIGHTS * spec["seeds"]
    return {"seconds": time.perf_counter() - started, "share": steps / spec["steps"] / fits}


def _v_rex(logits: Any, y: Any, beta: Any) -> Any:
    risks = functional.binary_cross_entropy_with_logits(logits, y, reduction="none").mean(-1)
    return (risks.sum(-1) + beta * risks.var(-1, correction=0)) / beta


def tabular(spec: Spec) -> Answer:
    """One model after another, for the first quarter of the seeds."""
    inputs, labels, weights = table(spec)
    x, y, seeds, scores = torch.tensor(inputs), torch.tensor(labels), -(-spec["seeds"] // 4), []
    started = time.perf_counter()
    for beta in weights * seeds:
        model = mlp(spec["columns"], spec["width"], 1)
        descend = adam(model.parameters(), 0.01)
        for _ in range(spec["steps"]):
            descend(_v_rex(model(x)[..., 0], y, beta))
        scores.append(float(((model(x)[..., 0] > 0) == y).float().mean()))
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "share": seeds / spec["seeds"], "score": np.mean(scores)}


def tabular_batched(spec: Spec) -> Answer:
    """All the models as one, rewritten by hand with batched matrix products."""
    inputs, labels, weights = table(spec)
    started = time.perf_counter()
    betas = torch.tensor(weights * spec["seeds"])
    x = torch.tensor(inputs).flatten(0, 1).expand(len(betas), -1, -1)
    y = torch.tensor(labels).expand(len(betas), -1, -1)
    models = [mlp(spec["columns"], spec["width"], 1).parameters() for _ in betas]
    stacked = (torch.stack(each).detach().requires_grad_() for each in zip(*models, strict=True))
    w1, b1, w2, b2 = params = list(stacked)

    def logits() -> Any:
        hidden = torch.baddbmm(b1[:, None], x, w1.mT).relu_()
        return torch.baddbmm(b2[:, None], hidden, w2.mT).view(y.shape)

    descend = adam(params, 0.01)
    for _ in range(spec["steps"]):
        descend(_v_rex(logits(), y, betas).sum())
    score = float(((logits() > 0) == y).float().mean())
    return {"seconds": time.perf_counter() - started, "score": score}
