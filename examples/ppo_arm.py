"""Stock PPO learns to open a door with a Meta-World arm, from a reward for success alone.

It takes a few minutes, and films a test episode from before, during and after. The recipes say how
to install Meta-World. Without a screen, set `MUJOCO_GL=osmesa` or `egl`.
"""

import gymnasium as gym
import numpy as np
from metaworld.env_dict import ALL_V3_ENVIRONMENTS_GOAL_OBSERVABLE as TASKS
from PIL import Image, ImageDraw
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from gym_resetting import BacktrackWrapper

SIZE, STEPS_PER_FRAME = 240, 5


class FirstSuccess(gym.Wrapper):
    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.unwrapped.seed(seed)  # Meta-World ignores the seed of `reset`.
        return self.env.reset()

    def step(self, action):
        observation, _, _, truncated, info = self.env.step(action)
        return observation, info["success"], bool(info["success"]), truncated, info


def make_env(render_mode=None):
    env = TASKS["door-open-v3-goal-observable"](seed=0, render_mode=render_mode)
    env._freeze_rand_vec, env.seeded_rand_vec = False, True  # New positions at each reset.
    return gym.wrappers.TimeLimit(FirstSuccess(env), 200)


def picture(env):
    renderer = env.unwrapped.mujoco_renderer
    renderer.default_cam_config = {
        **{"lookat": np.array([0.0, 0.65, 0.15]), "distance": 1.2},
        **{"azimuth": 35, "elevation": -35},
    }
    return Image.fromarray(env.render()).resize((SIZE, SIZE), Image.Resampling.LANCZOS)


def test(model, env, seed, is_filmed=False):
    (observation, _), ended, frames = env.reset(seed=seed), False, []
    while not ended:
        action, _ = model.predict(model.env.normalize_obs(observation))
        observation, _, won, truncated, _ = env.step(action)
        ended = won or truncated
        if is_filmed and (ended or env.unwrapped.curr_path_length % STEPS_PER_FRAME == 1):
            frames.append(picture(env))
    return won, frames


def write_film(clips):
    frames = []
    for at in range(max(map(len, clips.values()))):
        frame = Image.new("RGB", (SIZE * len(clips), SIZE + 24), "white")
        for column, (caption, clip) in enumerate(clips.items()):
            frame.paste(clip[min(at, len(clip) - 1)], (SIZE * column, 24))
            ImageDraw.Draw(frame).text((SIZE * column + 6, 4), caption, "black", font_size=14)
        frames.append(frame)
    palette = frames[-1].quantize(96)  # One for all frames, which keeps the file small.
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    frames[0].save("arm.gif", save_all=True, append_images=frames[1:], duration=100, loop=0)


def main(steps=180_000, tests=20):
    envs = VecNormalize(make_vec_env(lambda: BacktrackWrapper(make_env()), 8, seed=0))
    settings = {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3}
    model = PPO("MlpPolicy", envs, ent_coef=0.01, seed=0, **settings)
    test_env, clips = make_env("rgb_array"), {}
    for more in (0, steps // 2, steps // 2):
        model.learn(more, reset_num_timesteps=False)
        total = model.num_timesteps + sum(each.search_steps for each in envs.get_attr("status"))
        wins = sum(test(model, test_env, 1000 + seed)[0] for seed in range(tests))
        print(caption := f"{total:,} steps: wins {wins} of {tests}")
        clips[caption] = test(model, test_env, 1000, is_filmed=True)[1]
    test_env.close()
    write_film(clips)
    return model


if __name__ == "__main__":
    main()
