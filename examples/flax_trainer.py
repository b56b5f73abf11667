"""A Flax NNX model with BatchNorm and dropout, trained by rexjax for three seeds under vmap."""

import jax
import numpy as np
import optax
from flax import nnx

import rexjax


class Model(nnx.Module):
    def __init__(self, rngs):
        self.hidden = nnx.Linear(2, 16, rngs=rngs)
        self.norm = nnx.BatchNorm(16, momentum=0.9, rngs=rngs)
        self.dropout = nnx.Dropout(0.1, rngs=rngs)
        self.output = nnx.Linear(16, 1, rngs=rngs)

    def __call__(self, x):
        return self.output(self.dropout(nnx.relu(self.norm(self.hidden(x)))))


def domain(seed, flip, rows):
    """Feature 0 agrees with the label 75% of the time everywhere; feature 1, `1 - flip` of it."""
    rng = np.random.default_rng(seed)
    y = rng.random(rows) < 0.5
    x = y[:, None] ^ (rng.random((rows, 2)) < [0.25, flip])
    return np.float32(2 * x - 1), np.float32(y)


train = rexjax.Domains.of([domain(0, 0.05, 20_000), domain(1, 0.25, 12_000)])
test = rexjax.Domains.of([domain(2, 0.9, 5_000)])


def run(key):
    init_key, train_key = jax.random.split(key)
    apply, params, model_state = rexjax.from_flax(Model(nnx.Rngs(init_key)))
    state, _ = rexjax.train(
        train_key,
        apply,
        params,
        train,
        model_state=model_state,
        loss="binary",
        objective=rexjax.objectives.v_rex(rexjax.waterfall(300.0, onset=50), rescale=True),
        optimizer=rexjax.restart_at(optax.adam(0.005), step=50),
        batch_size=1024,
        steps=300,
    )
    metrics = rexjax.evaluate(
        apply, state.params, test, loss="binary", model_state=state.model_state
    )
    return metrics["accuracy"][0]


accuracy = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 3))
print("accuracy where feature 1 is reversed, by seed:", accuracy)
