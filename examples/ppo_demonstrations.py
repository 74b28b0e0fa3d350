"""Stock PPO learns from three demonstrations what no blind search can find."""

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from gym_resetting import BacktrackWrapper, Route, find_route, save_routes


class Keypad(gym.Env):
    """A display shows a code of 20 digits, one at a time. Only the whole code, typed right, pays.

    There are 6 ** 20 ways to type, and nothing tells of a slip before the end.
    """

    observation_space = action_space = gym.spaces.Discrete(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.code, self.typed = self.np_random.integers(6, size=20).tolist(), []
        return self.code[0], {}

    def step(self, action):
        self.typed.append(int(action))
        won, ended = self.typed == self.code, len(self.typed) == len(self.code)
        return (
            0 if ended else self.code[len(self.typed)],
            float(won),
            ended,
            False,
            {"success": won},
        )


def demonstrate(seed):
    """A demonstration is the seed of a reset and the actions taken. A person could give them."""
    env, actions, ended = Keypad(), [], False
    digit, _ = env.reset(seed=seed)
    while not ended:
        actions.append(digit)
        digit, _, ended, _, _ = env.step(digit)
    return Route(seed, actions)


def successes(make_env, steps):
    settings = {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", make_vec_env(make_env, 8, seed=0), seed=0, **settings).learn(steps)
    tests = make_vec_env(Keypad, seed=1000)  # Without the wrapper, and with other codes.
    returns, _ = evaluate_policy(model, tests, 20, deterministic=False, return_episode_rewards=True)
    return int(sum(returns))


def main(steps=50_000, budget=100_000):
    print(f"A search of {budget:,} steps finds: {find_route(Keypad(), budget=budget)}")
    print(f"PPO alone wins {successes(Keypad, steps)} of 20")
    save_routes("keypad.npz", [demonstrate(seed) for seed in range(3)])
    wins = successes(lambda: BacktrackWrapper(Keypad(), routes="keypad.npz"), steps)
    print(f"PPO with the demonstrations wins {wins} of 20")
    return wins


if __name__ == "__main__":
    main()
