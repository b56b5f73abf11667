import jax
import jax.numpy as jnp
import pytest
from brax.envs import base


class Counter(base.Env):
    """Observes its step and a random number drawn at the reset, and pays `1 - (action - 0.5)**2`.

    An action above `ends` ends the task, and one below `blows` blows it up.
    """

    observation_size, action_size, backend = 2, 1, "none"

    def __init__(self, ends=2.0, blows=-2.0):
        self.ends, self.blows = ends, blows

    def reset(self, rng):
        return base.State(
            None, jnp.array([0, jax.random.uniform(rng)]), jnp.zeros(()), jnp.zeros(())
        )

    def step(self, state, action):
        obs = jnp.where(action[0] < self.blows, jnp.nan, state.obs.at[0].add(1))
        done = (action[0] > self.ends).astype(float)
        return state.replace(obs=obs, reward=1 - (action[0] - 0.5) ** 2, done=done)


@pytest.fixture(scope="session")
def counter():
    return Counter
