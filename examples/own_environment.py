"""Learn on someone else's one-step Gymnasium environment, which deals its own tasks."""

import gymnasium as gym
import numpy as np

from ptme_gym import PTME, evaluate


class Throw(gym.Env):
    """See a distance in metres, and choose the speed that lands a ball there."""

    observation_space = gym.spaces.Box(1.0, 10.0, (1,))
    action_space = gym.spaces.Box(0.0, 12.0, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.distance = self.np_random.uniform(1.0, 10.0, 1).astype(np.float32)
        return self.distance, {}

    def step(self, action):
        miss = abs(action[0] ** 2 / 9.8 - self.distance[0])
        return self.distance, -float(miss), True, False, {}


if __name__ == "__main__":
    env = Throw()
    agent = PTME(env, seed=0, n_cells=20).learn(2_000)
    print("speed for 5 m:", agent.predict([5.0])[0])
    print(f"mean reward: {evaluate(agent, env, n_test_tasks=500).mean_fitness:.4f}")
