"""The update of docs/control.md's agent, with REx's penalty, on a buffer of random sequences."""

import copy
import itertools
import math
from typing import Any

import torch
from torch import nn
from torch.nn import functional

from benchmarks.speed.baseline.parts import Answer, adam, autocast, mlp, timed_steps
from benchmarks.speed.works import Spec

_STORED, _HORIZON = 10_000, 3


def _values(critics: Any, features: Any, action: Any) -> Any:
    inputs = torch.cat([features, action], -1)
    return torch.stack([critic(inputs)[..., 0] for critic in critics])


def _sample(actor: Any, features: Any) -> tuple[Any, Any]:
    mean, spread = actor(features).float().chunk(2, -1)
    log_std, noise = 3.5 * spread.tanh() - 1.5, torch.randn_like(mean)
    raw = mean + log_std.exp() * noise
    log_slope = 2 * (math.log(2) - raw - functional.softplus(-2 * raw))
    return raw.tanh(), (-(noise.square() + math.log(math.tau)) / 2 - log_std - log_slope).sum(-1)


def updates(spec: Spec) -> Answer:
    features, actions = spec["features"], spec["actions"]
    hidden, small = [spec["width"]] * 2, [spec["reward_width"]] * 2
    encoder = mlp(spec["obs"], *[spec["encoder_width"]] * 2, features).append(nn.ReLU())
    critics = nn.ModuleList(mlp(features + actions, *hidden, 1) for _ in range(2))
    actor = mlp(features, *hidden, 2 * actions)
    dynamics, head = mlp(features + actions, *small, features), mlp(features, *small, 1)
    log_temperature = torch.tensor(math.log(0.1), requires_grad=True)
    fast = nn.ModuleList([encoder, critics])
    slow_encoder, slow_critics = slow = copy.deepcopy(fast)
    train_critics = adam(fast.parameters(), 1e-3)
    train_model = adam(nn.ModuleList([encoder, dynamics, head]).parameters(), 3e-4)
    train_actor = adam([*actor.parameters(), log_temperature], 1e-3)
    shapes = (_HORIZON + 1, spec["obs"]), (_HORIZON, actions), (_HORIZON,), (_HORIZON,)
    buffer, counter = [torch.rand(2 * _STORED, *shape) for shape in shapes], itertools.count()

    def update() -> None:
        rows = torch.randint(_STORED, (2, spec["batch_size"])) + torch.tensor([[0], [_STORED]])
        obs, action, reward, terminal = (each[rows.flatten()] for each in buffer)
        with torch.no_grad(), autocast(spec):
            following, temperature = obs[:, 1:].contiguous(), log_temperature.exp()
            chosen, log_density = _sample(actor, encoder(following))
            value = _values(slow_critics, slow_encoder(following), chosen).amin(0)
            target = reward + 0.99 * (1 - terminal) * (value - temperature * log_density)
        with autocast(spec):
            seen = encoder(obs[:, :-1].contiguous())
            errors = _values(critics, seen, action) - target
        train_critics(2 * errors.square().mean())

        with autocast(spec):
            states = [encoder(obs[:, 0])]
            for index in range(_HORIZON):
                states.append(dynamics(torch.cat([states[-1], action[:, index]], -1)))
            errors = head(torch.stack(states[1:], 1))[..., 0] - reward
        risks = errors.square().view(2, -1).mean(1)
        train_model(risks.mean() + (risks[0] - risks[1]).abs())

        count = next(counter)
        if count % spec["actor_every"] == 0:
            with autocast(spec):
                chosen, log_density = _sample(actor, seen.detach())
                value = _values(critics, seen.detach(), chosen).amin(0)
            loss = (temperature * log_density - value).mean()
            train_actor(loss + log_temperature.exp() * (actions - log_density.detach().mean()))
        if count % 2 == 0:
            with torch.no_grad():
                torch._foreach_lerp_(list(slow.parameters()), list(fast.parameters()), 0.02)

    return timed_steps(update, spec["steps"])
