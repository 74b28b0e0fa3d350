"""One video of a whole episode, teleports included (`pip install moviepy`)."""

import gymnasium as gym

from gym_resetting import SharpResetWrapper


def main(steps=300):
    env = gym.make("MountainCarExtended-v0", render_mode="rgb_array", max_episode_steps=steps)
    # A recorder starts a new video at each `reset()`. Outside a teleporting wrapper it sees none.
    env = SharpResetWrapper(env, period=steps // 3, mode="teleport")
    env = gym.wrappers.RecordVideo(env, "videos")
    observation, _ = env.reset(seed=0)
    terminated = truncated = False
    while not (terminated or truncated):
        observation, _, terminated, truncated, _ = env.step(2 if observation[1] >= 0 else 0)
    env.close()


if __name__ == "__main__":
    main()
