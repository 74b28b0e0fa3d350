"""How much search time is lost by taking the rate from 1,000 sampled passages, not the model."""

import gymnasium as gym
import numpy as np

from gym_resetting import advise, first_passage

TRIALS = 40
GRIDS = {
    "GridWorld-v0": {},
    "size 160, distance 16": {"size": 160, "start": (76, 76), "goal": (84, 84)},
    "size 80, distance 28": {"size": 80, "start": (33, 33), "goal": (47, 47)},
    "size 60": {"size": 60},
}


def main():
    for name, kwargs in GRIDS.items():
        env = gym.make("GridWorld-v0", **kwargs)

        def mean(rate, env=env):
            return first_passage(env, f"stochastic:{rate}").mean

        exact = mean(advise(env).rate)
        best = min(exact, *map(mean, [0, *np.geomspace(1e-5, 0.05, 60)]))
        survival = first_passage(env).survival(np.arange(int(30 * mean(0))))
        draws = np.random.default_rng(0).random((TRIALS, 1000))
        lost = (
            np.array([mean(advise(np.searchsorted(-survival, -u)).rate or 0) for u in draws]) / best
            - 1
        )
        print(
            f"{name:24}model: {exact / best - 1:.2%} lost; samples: median {np.median(lost):.1%}, "
            f"worst {lost.max():.1%}, {np.sum(lost <= 0.1)} of {TRIALS} within 10%"
        )


if __name__ == "__main__":
    main()
