"""One MountainCar replicate on one core: stock SB3, replicates batched in torch, and the engine."""

import dataclasses

from benchmarks.timing import fastest, seconds, use_one_core

use_one_core()

import gymnasium as gym  # noqa: E402
import numpy as np  # noqa: E402
import torch  # noqa: E402
from stable_baselines3 import DQN  # noqa: E402

from benchmarks.results import keep  # noqa: E402
from gym_resetting import StochasticResetWrapper  # noqa: E402
from gym_resetting.sb3 import GreedyEvalCallback  # noqa: E402
from gym_resetting.sweeps.plan import plan_sweep  # noqa: E402

CAR, RATE, SEEDS = "MountainCarExtended-v0", 0.001, 3
BATCH, WIDTH = 128, 256
# The three products of the middle layer, forward and back. The target network's is left out.
DENSE_FLOPS = 3 * 2 * BATCH * WIDTH * WIDTH


class TimedTests(GreedyEvalCallback):
    taken = 0.0

    def _on_step(self):
        self.taken += seconds(super()._on_step)
        return True


def stock_sb3(job):
    """Total seconds, and those spent training."""
    settings = dict(job.hyperparameters)
    policy = {"net_arch": list(settings.pop("net_arch"))}
    env = StochasticResetWrapper(gym.make(CAR), RATE, mode="truncate")
    model = DQN("MlpPolicy", env, policy_kwargs=policy, seed=0, device="cpu", **settings)
    tests = TimedTests(CAR, job.schedule.eval_every, horizon=job.schedule.horizon)
    total = seconds(lambda: model.learn(job.schedule.steps, tests))
    return total, total - tests.taken


def batched_torch_step(replicates):
    """Seconds per replicate for a gradient step alone, with targets given and fused Adam."""
    shapes = [(2, WIDTH), (1, WIDTH), (WIDTH, WIDTH), (1, WIDTH), (WIDTH, 3), (1, 3)]
    weights = [(0.06 * torch.randn(replicates, *shape)).requires_grad_() for shape in shapes]
    optimiser = torch.optim.Adam(weights, 1e-4, fused=True)
    inputs, targets = torch.randn(replicates, BATCH, 2), torch.randn(replicates, BATCH, 1)
    actions = torch.randint(3, (replicates, BATCH, 1))

    def step():
        hidden = torch.baddbmm(weights[1], inputs, weights[0]).relu_()
        hidden = torch.baddbmm(weights[3], hidden, weights[2]).relu_()
        values = torch.baddbmm(weights[5], hidden, weights[4]).gather(2, actions)
        optimiser.zero_grad()
        torch.nn.functional.smooth_l1_loss(values, targets).backward()
        optimiser.step()

    return fastest({"step": step}, rounds=30)["step"] / replicates


def main(steps=150_000):
    plan = plan_sweep(CAR, [f"stochastic:{RATE}"], agent="dqn", steps=steps)
    job, protocol = plan.job, plan.protocols[1]
    untested = dataclasses.replace(job, schedule=dataclasses.replace(job.schedule, horizon=1))
    untested.run(protocol, [0])
    engine = [seconds(lambda j=j: j.run(protocol, range(SEEDS))) / SEEDS for j in (job, untested)]
    gradient_steps = (steps - 1000) // 2
    batched = gradient_steps * min(map(batched_torch_step, (4, 16, 64)))
    square = np.ones((1024, 1024), np.float32)
    peak = 2 * 1024**3 / fastest({"product": lambda: square @ square}, rounds=30)["product"]
    sb3 = stock_sb3(job)

    contenders = {
        "Stock SB3": sb3,
        "Runs batched in torch, scaled up from gradient steps alone": (None, batched),
        "Engine": engine,
    }
    dense_seconds = gradient_steps * DENSE_FLOPS / peak
    rows = [
        {
            "Contender": name,
            "Whole job, seconds": "not run" if whole is None else f"{whole:.1f}",
            "Training alone": f"{training:.1f}",
            "Share of the matrix-multiply rate": f"{dense_seconds / training:.0%}",
        }
        for name, (whole, training) in contenders.items()
    ]
    keep("dqn", rows)


if __name__ == "__main__":
    main()
