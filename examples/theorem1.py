"""Theorem 1: in a linear SEM, equal risks under three interventions per variable force the causal
weights. ERM on the same domains also leans on the target's effects.

The risks are exact, computed from each domain's moments.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rexjax

INTERVENTIONS = (-1.0, 0.5, 2.0)


def random_sem(seed, variables=6):
    """Edge weights `[child, parent]` of a full graph. Variable 0, the target, is mid-order."""
    rng = np.random.default_rng(seed)
    shape = (variables, variables)
    edges = np.tril(rng.uniform(0.4, 0.9, shape) * rng.choice([-1, 1], shape), -1)
    order = np.roll(np.arange(variables), -(variables // 2))
    return edges[np.ix_(order, order)]


def second_moments(edges, variable=None, value=0.0):
    """E[v vᵀ] with unit noise, optionally under do(variable = value)."""
    edges, mean, variance = edges.copy(), np.zeros(len(edges)), np.ones(len(edges))
    if variable is not None:
        edges[variable], mean[variable], variance[variable] = 0, value, 0
    total = np.linalg.inv(np.eye(len(edges)) - edges)
    return total @ (np.diag(variance) + np.outer(mean, mean)) @ total.T


@jax.jit
def fit(moments, beta, steps=10_000):
    def loss(weights):
        residual = jnp.append(-1.0, weights)
        return rexjax.rescale(rexjax.v_rex(moments @ residual @ residual, beta), beta)

    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps), b2=0.99)

    def step(_, carried):
        weights, opt_state = carried
        updates, opt_state = optimizer.update(jax.grad(loss)(weights), opt_state)
        return optax.apply_updates(weights, updates), opt_state

    def descend(weights):
        return jax.lax.fori_loop(0, steps, step, (weights, optimizer.init(weights)))[0]

    # The variance of the risks has local minima, so the best of several starts is kept.
    ends = jax.vmap(descend)(jax.random.normal(jax.random.key(0), (8, moments.shape[1] - 1)))
    return ends[jnp.argmin(jax.vmap(loss)(ends))]


def errors(seed):
    """The largest error in any weight, for ERM and for V-REx."""
    edges = random_sem(seed)
    domains = [second_moments(edges)]
    domains += [second_moments(edges, i, v) for i in range(1, len(edges)) for v in INTERVENTIONS]
    return [float(np.abs(fit(np.stack(domains), b) - edges[0, 1:]).max()) for b in (0.0, 1e8)]


if __name__ == "__main__":
    for seed in range(3):
        print("SEM {}: largest error of ERM {:.3f}, of V-REx {:.3f}".format(seed, *errors(seed)))
