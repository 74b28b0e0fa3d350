"""What a sweep uses when it is not told: the paper's settings for the paper's envs.

An evaluation is some episodes (the rollouts), each of at most a set length (the horizon). "Limit"
is the env's time limit, or else 5,000.

| Agent and env | Steps | Evaluate every | Rollouts | Horizon | Hyperparameters |
|---|---|---|---|---|---|
| `q`, GridWorld | 2M (1M up to size 60) | 1,000 | 1 | 5,000 | rate 1e-4, gamma 0.99, epsilon 1 |
| `q`, own geometry | 300k+ | steps / 600 | 1 or 32 | 5,000+ | rate 0.5 or 0.1, epsilon 1 |
| `q`, WindyCliff | 600k | 2,000 | 16 | 5,000 | rate 0.5, gamma 0.99, epsilon 0.5 |
| `q`, other models | 300k | 500 | 32 | limit | rate 0.1, gamma 0.99, epsilon 0.5 |
| `dqn`, MountainCarExtended | 150k | 500 | 1 | 10,000 | the paper's |
| any other | 50k | 1,000 | 10 | limit | SB3's, or as for other models |
| deep, with `n_envs` or on MiniGrid | 200k | at least 15 horizons | 10 | limit | SB3's |

An own geometry is a network, or any GridWorld but the paper's square; docs/envs.md has its rules.
On MiniGrid, `ppo` has the settings of `backtrack`'s results. The first five rows are compiled,
unless you use `backtrack`, sampled evaluations, or a setting that the engine lacks.
`engine="plain"` or `"sb3"` selects the slow counterpart.

| Env | Default target |
|---|---|
| GridWorld, Network | test steps within 1.1 times the optimal policy's mean |
| WindyCliff | test steps within 1.5 times the optimal path |
| MountainCarExtended | at most 200 test steps |
| Other models, and risky traps | 90% of the way from a uniform policy's return to the optimum |
| No model | the spec's `reward_threshold`, or else 80% success |

The 90% rule is lax where a uniform policy is disastrous, so on CliffWalking pass
`--target-steps 15`. Under step penalties, an episode can meet a return target just by being cut
short, so there it must also succeed.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting.analysis.dynamic_programming import returns_by_step, solve_model
from gym_resetting.analysis.passage import first_passage
from gym_resetting.envs.base import TabularEnv
from gym_resetting.envs.grids import GridWorldEnv, WindyCliffEnv
from gym_resetting.envs.model import TabularModel
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.envs.network import NetworkEnv
from gym_resetting.interop.wrappers import find_wrappers, time_limit
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.dqn_settings import DQNSettings
from gym_resetting.learners.evaluation import Target
from gym_resetting.protocols import Protocol, Stochastic

MINIGRID_PPO = {"batch_size": 256, "n_epochs": 4, "learning_rate": 1e-3, "ent_coef": 0.01}
_MINIGRID_ROLLOUT = 1024
_PENALTY_DQN = {"learning_rate": 4e-3, "exploration_final_eps": 0.07, "target_update_interval": 600}
_SHARE_OF_OPTIMUM, _SHARE_OF_SUCCESSES, _MOUNTAIN_CAR_STEPS = 0.9, 0.8, 200.0
_FEWEST_CHECKPOINTS, _MOST_RISK = 20, 0.005
_FARTHEST = 150  # From a goal beyond this, values underflow at the paper's rate and budget.
_HORIZONS_BETWEEN_EVALUATIONS = 15  # A quick evaluation that fails takes about three.


def choose_target(
    env: gym.Env, model: TabularModel | None, gamma: float, horizon: int, given: dict[str, float]
) -> Target:
    """`given` holds whichever of `envelope` and the three `target_` options the user set."""
    base = env.unwrapped
    if len(given) > 1:
        raise ValueError(f"give only one of {' and '.join(given)}")
    match given:
        case {"target_success": share}:
            return Target("test_success", _checks.positive("target_success", share, 1))
        case {"target_return": least}:
            return Target("test_return", _checks.real("target_return", least))
        case {"target_steps": most}:
            steps = _checks.real("target_steps", most, 1)
        case _ if given or (model and isinstance(base, TabularEnv)):
            envelope = given.get("envelope", 1.5 if isinstance(base, WindyCliffEnv) else 1.1)
            best, risk = _optimum(model, gamma, horizon, _is_own_geometry(base))
            if model and risk > _MOST_RISK and not given:  # Failures would swamp the mean steps.
                return Target("test_return", _near_optimal_return(model, gamma, horizon))
            steps = round(_checks.real("envelope", envelope, 1) * best, 6)
        case _ if isinstance(base, MountainCarExtendedEnv):
            steps = _MOUNTAIN_CAR_STEPS
        case _ if model is not None:
            return Target("test_return", _near_optimal_return(model, gamma, horizon))
        case _ if base.spec and base.spec.reward_threshold is not None:
            return Target("test_return", float(base.spec.reward_threshold))
        case _:
            return Target("test_success", _SHARE_OF_SUCCESSES)
    if steps >= horizon:
        raise ValueError(
            f"the target of {steps:g} steps is not below horizon={horizon}, so a failed "
            "evaluation would meet it; raise horizon, or lower target_steps"
        )
    return Target("test_steps", steps)


def guarded(target: Target, env: gym.Env, horizon: int, step_penalty: float) -> Target:
    """Ask for a success too, if an episode could reach the return just by being cut short."""
    is_cut_short = target.metric == "test_return" and horizon < (time_limit(env) or math.inf)
    needs_success = is_cut_short and 0 > step_penalty * horizon >= target.threshold
    return Target(target.metric, target.threshold, bool(needs_success))


def _is_own_geometry(base: gym.Env) -> bool:
    return isinstance(base, NetworkEnv) or (isinstance(base, GridWorldEnv) and not base.is_papers)


def _episodes_differ(model: TabularModel) -> bool:
    return model.successor.shape[2] > 1 or len(model.start_states) > 1


def _optimum(model: Any, gamma: float, horizon: int, is_own: bool) -> tuple[float, float]:
    """The optimal policy's steps and its chance to fail. The paper's envs use the nominal path."""
    if model is None:
        raise ValueError("envelope needs a tabular model; pass target_steps or target_return")
    length = (best := solve_model(model, gamma)).path_length
    if is_own and _episodes_differ(model) and math.isfinite(model.goal_distance):
        won = returns_by_step(model, np.eye(model.n_actions)[best.policy], horizon)  # Goals pay 1.
        return horizon - won[:-1].sum() - won[-1] * (horizon + 1 - len(won)), 1 - won[-1]
    if math.isinf(length):
        raise ValueError(
            f"at gamma={gamma} the optimal policy has no path to a goal, so there is no envelope; "
            "check the env's arguments, or pass target_return"
        )
    return length, 0.0


def _near_optimal_return(model: TabularModel, gamma: float, horizon: int) -> float:
    best = np.eye(model.n_actions)[solve_model(model, gamma).policy - model.first_action]
    uniform = model.legal / model.legal.sum(axis=1, keepdims=True)
    low, high = (returns_by_step(model, policy, horizon)[-1] for policy in (uniform, best))
    return float(f"{low + _SHARE_OF_OPTIMUM * (high - low):.8g}")


def default_hyperparameters(env: gym.Env, agent: Any, n_envs: int) -> dict[str, Any]:
    """Those that differ from the learner's own defaults on this env."""
    base = env.unwrapped
    if agent == "q":
        if isinstance(base, (GridWorldEnv, NetworkEnv)):
            is_far = _FARTHEST < base.model.goal_distance < math.inf
            own_rate = 0.1 if base.model.successor.shape[2] > 1 else 0.5
            rate = own_rate if is_far or _is_own_geometry(base) else 1e-4
            return {"learning_rate": rate, "gamma": 0.99, "epsilon": 1.0}
        learning_rate = 0.5 if isinstance(base, WindyCliffEnv) else 0.1
        return {"learning_rate": learning_rate, "gamma": 0.99, "epsilon": 0.5}
    if agent in ("dqn", "qrdqn") and isinstance(base, MountainCarExtendedEnv):
        return DQNSettings()._asdict() | (_PENALTY_DQN if base.reward_scheme != "sparse" else {})
    if agent == "ppo" and find_wrappers(env, "OneHotView"):  # MiniGrid, in our encoding.
        return {**MINIGRID_PPO, "n_steps": max(1, _MINIGRID_ROLLOUT // n_envs)}
    return {}


def choose_schedule(env: gym.Env, engine: str, given: dict[str, int], n_envs: int) -> Schedule:
    """Fill in the parts of the schedule that the user did not set."""
    base, horizon = env.unwrapped, time_limit(env) or 5000
    is_batched = n_envs > 1 or find_wrappers(env, "OneHotView")
    if isinstance(base, MountainCarExtendedEnv):
        default = Schedule(150_000, 500, 1, 10_000)
    elif isinstance(base, TabularEnv) and _is_own_geometry(base) and engine != "sb3":
        default = _schedule_by_size(base.model)
    elif isinstance(base, GridWorldEnv) and engine != "sb3":
        default = Schedule(1_000_000 if base.grid.width <= 60 else 2_000_000, 1000, 1, 5000)
    elif isinstance(base, WindyCliffEnv) and engine != "sb3":
        default = Schedule(600_000, 2000, 16, 5000)
    elif engine == "compiled":
        default = Schedule(300_000, 500, 32, horizon)
    else:
        default = Schedule(200_000 if is_batched else 50_000, 1000, 10, horizon)
    steps = _checks.integer("steps", given.get("steps", default.steps))
    eval_every = min(default.eval_every, steps // _FEWEST_CHECKPOINTS)
    if is_batched:  # Training is then quick, and evaluations would take most of the time.
        longest = _checks.integer("horizon", given.get("horizon", default.horizon))
        eval_every = min(max(1000 * n_envs, _HORIZONS_BETWEEN_EVALUATIONS * longest), steps // 2)
    return Schedule(**{**vars(default), "eval_every": max(1, eval_every), **given})


def _schedule_by_size(model: TabularModel) -> Schedule:
    """Time for a random walker to find the goal and to take each edge, 30 times over."""
    reached = np.isfinite(model.distance)
    edges, depth = int(model.legal[reached].sum()), int(model.distance[reached].max())
    # The product bounds the search of a walker that can always turn back.
    search = min(first_passage(TabularEnv(model, None)).mean, edges * depth)
    steps = 300_000 * math.ceil(30 * (search + edges) / 300_000)
    rollouts = 32 if _episodes_differ(model) else 1
    return Schedule(steps, steps // 600, rollouts, max(5000, 10 * depth))


def default_protocols(env: gym.Env, model: TabularModel | None, steps: int) -> list[Protocol]:
    """Five rates from the ladder 1, 3, 10, ..., around one reset per natural time of the task."""
    if model is not None and math.isfinite(model.goal_distance):
        natural_time = model.goal_distance**2  # What diffusion needs to cover the distance.
    else:
        natural_time = (time_limit(env) or steps / 15) / 3
    middle = min(round(-2 * math.log10(natural_time)), -3)
    rungs = range(middle - 2, middle + 3)
    return [Stochastic(float(f"{3 if rung % 2 else 1}e{rung // 2}")) for rung in rungs]
