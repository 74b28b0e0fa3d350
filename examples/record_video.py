"""One video of a whole episode, teleports included (`pip install moviepy`)."""

import gymnasium as gym

from gym_resetting import SharpResetWrapper


def main(steps=300):
    env = gym.make("MountainCarExtended-v0", render_mode="rgb_array", max_episode_steps=steps)
    # Recorders go outside the reset wrapper. Inside, each teleport would start a new recording.
    env = gym.wrappers.RecordVideo(SharpResetWrapper(env, period=steps // 3), "videos")
    observation, _ = env.reset(seed=0)
    terminated = truncated = False
    while not (terminated or truncated):
        observation, _, terminated, truncated, _ = env.step(2 if observation[1] >= 0 else 0)
    env.close()


if __name__ == "__main__":
    main()
