"""How much search time is lost by taking the rate from 1,000 sampled passages, not the model."""

import gymnasium as gym
import numpy as np

from benchmarks.results import keep
from gym_resetting import advise, first_passage

TRIALS = 40
GRIDS = {
    "default": {},
    "size 160, distance 16": {"size": 160, "start": (76, 76), "goal": (84, 84)},
    "size 80, distance 28": {"size": 80, "start": (33, 33), "goal": (47, 47)},
    "size 60, where the answer is no": {"size": 60},
}


def main():
    rows = []
    for name, kwargs in GRIDS.items():
        env = gym.make("GridWorld-v0", **kwargs)

        def mean(rate, env=env):
            return first_passage(env, f"stochastic:{rate}").mean

        exact = mean(advise(env).rate)
        best = min(exact, *map(mean, [0, *np.geomspace(1e-5, 0.05, 60)]))
        survival = first_passage(env).survival(np.arange(int(30 * mean(0))))
        draws = np.random.default_rng(0).random((TRIALS, 1000))
        answers = [advise(np.searchsorted(-survival, -u)) for u in draws]
        lost = np.array([mean(answer.rate or 0) for answer in answers]) / best - 1
        rows.append(
            {
                "GridWorld": name,
                "From the model": f"{exact / best - 1:.2%}",
                "From 1,000 samples: median": f"{np.median(lost):.1%}",
                "Worst trial": f"{lost.max():.1%}",
                "Cannot tell": sum(answer.helps is None for answer in answers),
            }
        )
    keep("advice", rows)


if __name__ == "__main__":
    main()
