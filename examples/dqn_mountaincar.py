"""DQN on MountainCarExtended with the paper's settings. Watch with `tensorboard --logdir logs`."""

import gymnasium as gym

from gym_resetting import StochasticResetWrapper
from gym_resetting.sb3 import GreedyEvalCallback, ResetAwareDQN, ResetLogCallback


def main(steps=150_000):
    model = ResetAwareDQN(
        "MlpPolicy",
        StochasticResetWrapper(gym.make("MountainCarExtended-v0"), rate=0.001),
        learning_rate=1e-4,
        gamma=0.98,
        buffer_size=10_000,
        batch_size=128,
        learning_starts=1000,
        train_freq=16,
        gradient_steps=8,
        target_update_interval=400,
        exploration_fraction=0.2,
        exploration_final_eps=0.1,
        policy_kwargs={"net_arch": [256, 256]},
        tensorboard_log="logs",
        seed=0,
    )
    tests = GreedyEvalCallback("MountainCarExtended-v0", eval_every=1000, horizon=1000)
    model.learn(steps, [ResetLogCallback(), tests])
    print("best test:", min(result.test_steps for _, result in tests.history), "steps")
    return model


if __name__ == "__main__":
    main()
