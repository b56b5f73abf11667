"""V-REx in a plain optax loop, on a feature whose link to the label differs between domains."""

import jax
import jax.numpy as jnp
import optax

import rexjax


def domain(key, flip, rows=20_000):
    """Feature 0 agrees with the label 75% of the time everywhere; feature 1, `1 - flip` of it."""
    label_key, flip_key = jax.random.split(key)
    y = jax.random.bernoulli(label_key, 0.5, (rows, 1))
    x = y ^ jax.random.bernoulli(flip_key, jnp.array([0.25, flip]), (rows, 2))
    return 2.0 * x - 1, y[:, 0].astype(float)


*train, test = map(domain, jax.random.split(jax.random.key(0), 3), (0.1, 0.2, 0.9))
x, y = (jnp.concatenate(parts) for parts in zip(*train, strict=True))
domain_ids = jnp.repeat(jnp.arange(2), 20_000)
optimizer = optax.adam(0.02)


def loss_fn(weights, beta):
    losses = optax.sigmoid_binary_cross_entropy(x @ weights, y)
    risks = rexjax.domain_risks(losses, domain_ids, num_domains=2)
    return rexjax.v_rex(risks, beta)


@jax.jit
def step(weights, opt_state, beta):
    updates, opt_state = optimizer.update(jax.grad(loss_fn)(weights, beta), opt_state)
    return optax.apply_updates(weights, updates), opt_state


accuracy = {}
for name, beta in (("ERM", 0.0), ("V-REx", 1000.0)):
    weights = jnp.zeros(2)
    opt_state = optimizer.init(weights)
    for _ in range(500):
        weights, opt_state = step(weights, opt_state, beta)
    accuracy[name] = float(jnp.mean((test[0] @ weights > 0) == test[1]))
    print(f"{name}: {accuracy[name]:.1%} where feature 1 is reversed")
