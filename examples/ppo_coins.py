"""Stock PPO settles for the nearest coin. With two more lines it collects all six.

It trains both for about a minute, and films them in `coins.gif`. Seeds differ: PPO alone is stuck
on most, as on this one, and gets past the pits on some. The manual has the figures for five.
"""

import itertools

from coins import make
from PIL import Image, ImageDraw
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from gym_resetting import BacktrackWrapper
from gym_resetting.sb3 import ImitateRoutesCallback

SETTINGS = {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3}


def trained(make_env, steps, callback=None):
    model = PPO("MlpPolicy", make_vec_env(make_env, 8), ent_coef=0.01, seed=1, **SETTINGS)
    return model.learn(steps, callback)


def episode(model, seed):
    """The frame and the coins so far, at each step of a test without the wrapper."""
    env = make()
    observation, _ = env.reset(seed=seed)
    steps, coins, is_over = [(env.render(), 0)], 0, False
    while not is_over:
        observation, reward, fell, is_late, _ = env.step(model.predict(observation)[0])
        coins, is_over = coins + int(reward), fell or is_late
        steps.append((env.render(), coins))
    return steps


def film(episodes, path):
    """One row for each episode. One that is over rests on its last frame."""
    frames = []
    for at in range(0, max(map(len, episodes.values())), 2):
        height, width, _ = next(iter(episodes.values()))[0][0].shape
        frame = Image.new("RGB", (width, (height + 26) * len(episodes)), "white")
        for top, (name, steps) in zip(itertools.count(0, height + 26), episodes.items()):
            picture, coins = steps[min(at, len(steps) - 1)]
            frame.paste(Image.fromarray(picture), (0, top + 26))
            ImageDraw.Draw(frame).text((6, top + 4), f"{name}: {coins} of 6", "black", font_size=15)
        frames.append(frame)
    frames[0].save(path, save_all=True, append_images=frames[1:], duration=90, loop=0)


def main(steps=120_000):
    models = {
        "PPO alone": trained(make, steps),
        "With backtrack and imitation": trained(
            lambda: BacktrackWrapper(make()), steps, ImitateRoutesCallback()
        ),
    }
    episodes = {}
    for name, model in models.items():
        tests = sorted((episode(model, seed) for seed in range(11)), key=lambda each: each[-1][1])
        print(f"{name}: {[each[-1][1] for each in tests]} coins")
        episodes[name] = tests[len(tests) // 2]  # The median one.
    film(episodes, "coins.gif")
    return models


if __name__ == "__main__":
    main()
