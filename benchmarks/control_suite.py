"""How far the control tasks are from dm_control's, from the same states under the same actions.

usage: python benchmarks/control_suite.py          (needs `pip install dm_control`)

States come from dm_control's own episodes under random actions, each held for ten steps. Each line
is the median and the largest difference in one part, over the states.
"""

import os
from typing import Any

import jax
import numpy as np

from rexjax import control

EPISODES, STEPS = 5, 200


def reference(task: str) -> dict[str, Any]:
    """dm_control's states, actions, and what followed."""
    os.environ.setdefault("MUJOCO_GL", "disable")
    from dm_control import suite

    env, rng = suite.load(*task.split("_"), task_kwargs={"random": 0}), np.random.default_rng(0)
    steps = []
    for _ in range(EPISODES):
        env.reset()
        for action in rng.uniform(-1, 1, (STEPS // 10, *env.action_spec().shape)).repeat(10, 0):
            before = env.physics.data.qpos.copy(), env.physics.data.qvel.copy()
            result = env.step(action)
            after = env.physics.data.qpos.copy(), env.physics.data.qvel.copy()
            steps.append((before, action, after, dict(result.observation), result.reward))
    stacked = (jax.tree.map(lambda *a: np.stack(a), *each) for each in zip(*steps, strict=True))
    found = dict(zip(("before", "action", "after", "obs", "reward"), stacked, strict=True))
    # JAX sorts a dict's keys; the observation's order is the suite's.
    found["obs"] = {name: found["obs"][name].reshape(len(steps), -1) for name in steps[0][3]}
    return found


def compare(task: str) -> None:
    from mujoco import mjx

    env: Any = control.make(task)
    expected = reference(task)

    def ours(before: Any, action: jax.Array, after: Any) -> dict[str, Any]:
        state = env.reset(jax.random.PRNGKey(0))
        start, end = (state.pipeline_state.replace(qpos=p, qvel=v) for p, v in (before, after))
        stepped = env.step(state.replace(pipeline_state=start), action)
        data = mjx.forward(env.task.mjx_model, end.replace(ctrl=action))
        same = env.task._get_obs(data, {}), env.task._get_reward(data, action, {}, {})
        return {"in the same state": same, "one step on": (stepped.obs, stepped.reward)}

    found = jax.jit(jax.vmap(ours))(expected["before"], expected["action"], expected["after"])
    ends = np.cumsum([part.shape[1] for part in expected["obs"].values()])
    for when, (obs, reward) in found.items():
        parts = dict(zip(expected["obs"], np.split(obs, ends[:-1], axis=1), strict=True))
        errors = {
            name: np.abs(parts[name] - own).max(axis=1) for name, own in expected["obs"].items()
        }
        for name, error in (errors | {"reward": np.abs(reward - expected["reward"])}).items():
            print(f"{task:<18}{when:<19}{name:<14}{np.median(error):9.2g}{error.max():9.2g}")


if __name__ == "__main__":
    for name in ("cartpole_swingup", "finger_spin", "walker_walk"):
        compare(name)
