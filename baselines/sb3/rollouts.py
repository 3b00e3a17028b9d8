"""Collect an on-policy algorithm's rollouts from one environment, at the speed of many.

SB3 calls torch and updates its statistics at every step, which takes several times as long as a
robot's physics. Here NumPy chooses the actions, and the rest is done for many steps at once. The
rollout buffer is filled as SB3 would fill it, and the update is SB3's own.
"""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.spaces import Discrete
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

from ptme_gym.baselines.sb3.network import perceptron
from ptme_gym.core.checks import Array

# The statistics of the observations are updated when they have doubled, or after so many steps.
_UPDATE_STEPS = 256


def suits(model: Any) -> bool:
    """Whether a model is a plain perceptron that collects and samples in SB3's usual way."""
    return (
        getattr(type(model), "collect_rollouts", None) is OnPolicyAlgorithm.collect_rollouts
        and type(model.policy) is ActorCriticPolicy
        and type(model.rollout_buffer) is RolloutBuffer
        and not model.use_sde
        and model.policy.features_extractor_class is FlattenExtractor
        and model.policy.activation_fn in (torch.nn.Tanh, torch.nn.ReLU)
    )


def collect(
    model: Any, env: gym.Env[Any, Any], scaling: VecNormalize, callback: Any, *_: Any, **__: Any
) -> bool:
    """Stands for ``model.collect_rollouts``. ``env`` is the one environment in ``scaling``."""
    model.policy.set_training_mode(False)
    callback.on_rollout_start()
    buffer, members = model.rollout_buffer, vars(model)
    seen, actions, rewards, ends, cut = _run(model, env, scaling)

    buffer.reset()
    buffer.observations[:, 0], buffer.actions[:, 0] = seen[:-1], actions.reshape(len(ends), -1)
    buffer.episode_starts[:, 0] = [*members["_last_episode_starts"], *ends[:-1]]
    buffer.rewards[:, 0] = _scaled_rewards(scaling, rewards, ends)
    with torch.no_grad():
        inputs = torch.as_tensor(np.array([*seen, *cut.values()]), device=model.device)
        values = model.policy.predict_values(inputs)
        distribution = model.policy.get_distribution(inputs[: len(ends)])
        log_probs = distribution.log_prob(torch.as_tensor(actions, device=model.device))
    buffer.log_probs[:, 0] = log_probs.cpu().numpy()
    buffer.values[:] = values[: len(ends)].cpu().numpy()
    # An episode that was cut off would have earned more.
    buffer.rewards[list(cut)] += model.gamma * values[len(seen) :].cpu().numpy()
    buffer.pos, buffer.full = len(ends), True
    buffer.compute_returns_and_advantage(values[len(ends)], ends[-1:])

    members.update(_last_obs=seen[-1:], _last_episode_starts=ends[-1:])
    model.num_timesteps += len(ends)
    return True


def _run(
    model: Any, env: gym.Env[Any, Any], scaling: VecNormalize
) -> tuple[Array, Array, Array, Array, dict[int, Array]]:
    """A rollout's scaled observations and one more, its actions, rewards and ends of episodes.

    Last come the final observations of the episodes that were cut off, by their steps.
    """
    network, space, members = perceptron(model.policy), model.action_space, vars(model)
    assert network is not None
    size, is_discrete = (model.n_steps, len(network.biases[-1])), isinstance(space, Discrete)
    if is_discrete:  # the largest of the logits plus Gumbel noise is a draw from their softmax
        noise = -torch.empty(size).exponential_().log().numpy()
    else:
        noise = (torch.randn(size) * model.policy.log_std.detach().cpu().exp()).numpy()
    scale = _Scale(scaling)
    seen, actions, rewards, ends, cut = [members["_last_obs"][0]], [], [], [], {}
    for step in range(model.n_steps):
        output = network.output(seen[-1]) + noise[step]
        if is_discrete:
            action = taken = output.argmax()
        else:
            action = output.astype(space.dtype)
            taken = np.minimum(np.maximum(action.reshape(space.shape), space.low), space.high)
        observation, reward, terminated, truncated, _ = env.step(taken)
        if truncated and not terminated:
            cut[step] = scale(observation)
        if terminated or truncated:
            observation, _ = env.reset()
        scale.note(observation, now=step == model.n_steps - 1)
        seen.append(scale(observation))
        actions.append(action)
        rewards.append(reward)
        ends.append(terminated or truncated)
    members["_last_original_obs"] = observation[None]
    return np.array(seen), np.array(actions), np.array(rewards), np.array(ends), cut


class _Scale:
    """A ``VecNormalize``'s scaling of observations, with its statistics updated in batches."""

    def __init__(self, scaling: VecNormalize) -> None:
        self._scaling: Any = scaling
        self._pending: list[Array] = []
        self._read()

    def __call__(self, observation: Array) -> Array:
        if not self._scaling.norm_obs:
            return observation
        limit = self._scaling.clip_obs
        return np.minimum(np.maximum((observation - self._mean) * self._factor, -limit), limit)

    def note(self, observation: Array, *, now: bool) -> None:
        if self._scaling.norm_obs:
            self._pending.append(observation)
            if now or len(self._pending) >= min(self._scaling.obs_rms.count, _UPDATE_STEPS):
                self._scaling.obs_rms.update(np.array(self._pending))
                self._pending.clear()
                self._read()

    def _read(self) -> None:
        if self._scaling.norm_obs:
            moments = self._scaling.obs_rms
            self._mean, self._factor = moments.mean, (moments.var + self._scaling.epsilon) ** -0.5


def _scaled_rewards(scaling: VecNormalize, rewards: Array, ends: Array) -> Array:
    returns, running = np.empty(len(rewards)), scaling.returns[0]
    for step, (reward, ended) in enumerate(zip(rewards.tolist(), ends.tolist(), strict=True)):
        returns[step] = running = running * scaling.gamma + reward
        running *= not ended
    scaling.returns = np.array([running])
    scaling.ret_rms.update(returns)
    return scaling.normalize_reward(rewards)
