# python -m rl_zoo3.train --algo dqn --env MountainCarExtended-v0 --gym-packages gym_resetting \
#     --conf-file examples/rl_zoo_dqn.yml --eval-freq -1 --tensorboard-log logs
#
# Nothing resets in the Zoo's own evaluation, but its episodes may take 10,000 steps each.
# So --eval-freq -1 turns it off, and GreedyEvalCallback takes its place with a shorter horizon.
MountainCarExtended-v0:
  env_wrapper:
    - gym_resetting.StochasticResetWrapper:
        rate: 0.001
  callback:
    - gym_resetting.sb3.ResetLogCallback
    - gym_resetting.sb3.GreedyEvalCallback:
        eval_env: MountainCarExtended-v0
        eval_every: 1000
        horizon: 1000
  n_timesteps: 150000
  policy: MlpPolicy
  policy_kwargs: dict(net_arch=[256, 256])
  learning_rate: 0.0001
  gamma: 0.98
  buffer_size: 10000
  batch_size: 128
  learning_starts: 1000
  train_freq: 16
  gradient_steps: 8
  target_update_interval: 400
  exploration_fraction: 0.2
  exploration_final_eps: 0.1
