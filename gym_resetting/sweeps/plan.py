"""From a user's arguments to a checked plan. Every mistake is caught here, before any work."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym

from gym_resetting import _checks
from gym_resetting._identity import describe
from gym_resetting.engines import dqn_settings
from gym_resetting.engines.tabular import MAX_ACTIONS
from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.inspection import altering_wrappers, time_limit
from gym_resetting.envs.models import model_of
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.learners.q_learner import QLearner, QSettings
from gym_resetting.model import TabularModel
from gym_resetting.protocols import NoReset, Protocol, parse_protocol
from gym_resetting.sweeps import defaults
from gym_resetting.sweeps.env_source import EnvLike, env_source
from gym_resetting.sweeps.job import AgentLike, Job
from gym_resetting.sweeps.targets import choose_target
from gym_resetting.wrappers.reset import ResetWrapper
from gym_resetting.wrappers.setters import StateSetter

AGENTS = ("q", "dqn", "qrdqn", "ppo")
ENGINES = ("compiled", "plain", "sb3")
_SCHEDULE_OPTIONS = ("steps", "eval_every", "rollouts", "horizon")
_TARGET_OPTIONS = ("envelope", "target_steps", "target_return")
_MAX_SEEDS = 1_000_000


@dataclass(frozen=True)
class Plan:
    job: Job
    protocols: list[Protocol]
    seeds: int
    settings: dict[str, Any]  # All that the numbers depend on, as JSON.
    env: gym.Env
    model: TabularModel | None


def plan_sweep(
    env: EnvLike,
    protocols: Iterable[Protocol | str] | Protocol | str | None = None,
    seeds: int | None = None,
    *,
    env_kwargs: Mapping[str, Any] | None = None,
    agent: AgentLike = "q",
    engine: str | None = None,
    first_seed: int = 0,
    set_state: StateSetter | None = None,
    **options: Any,
) -> Plan:
    """`options` holds the schedule, the target and the hyperparameters. See `sweep`."""
    if not callable(agent):
        _checks.choice("agent", agent, AGENTS)
    chosen = None if protocols is None else _parse_all(protocols)
    timing, goal = _take(options, _SCHEDULE_OPTIONS), _take(options, _TARGET_OPTIONS)
    source, sample = env_source(env, env_kwargs or {})
    model = model_of(sample)
    hyperparameters = defaults.default_hyperparameters(sample, agent) | options
    if "policy_kwargs" in options and "net_arch" in options["policy_kwargs"]:
        hyperparameters.pop("net_arch", None)
    engine = _choose_engine(engine, agent, sample, model, hyperparameters)
    hyperparameters = _checked_hyperparameters(agent, engine, sample, hyperparameters)
    schedule = defaults.choose_schedule(sample, engine, timing)

    if seeds is None:
        seeds = 256 if (agent, engine) == ("q", "compiled") else 16
    seeds = _checks.integer("seeds", seeds, 1, _MAX_SEEDS)
    chosen = defaults.default_protocols(sample, model, schedule.steps) if chosen is None else chosen
    chosen = list({str(protocol): protocol for protocol in [NoReset(), *chosen]}.values())
    _checks.fits_in_memory(
        f"{seeds:,} seeds of {schedule.n_checkpoints:,} checkpoints",
        seeds * schedule.n_checkpoints * (48.0 + 4 * len(chosen)),
        "lower seeds or steps, or raise eval_every",
    )
    for protocol in chosen:
        if protocol.needs_values and agent != "q":
            raise ValueError(f"protocol '{protocol}' needs a Q-table; use agent 'q', or 'auto'")
        ResetWrapper(sample, protocol, set_state=set_state)  # Raises if it does not fit the env.

    gamma = _checks.probability("gamma", hyperparameters.get("gamma", 0.99))
    target = choose_target(sample, model, gamma, schedule.horizon, goal)
    if agent == "q" and model is not None:
        _warn_of_underflow(hyperparameters["learning_rate"], model.goal_distance)
    records_return = target.metric == "test_return" or not isinstance(sample.unwrapped, GoalEnv)
    settings = {
        "env": source.description,
        "model": model and model.fingerprint,
        "agent": agent,
        "engine": engine,
        "hyperparameters": hyperparameters,
        "schedule": dataclasses.asdict(schedule),
        "target": dataclasses.asdict(target),
        "first_seed": _checks.integer("first_seed", first_seed, 0, 2**31),
        "set_state": set_state,
    }
    job = Job(source.make, agent, engine, hyperparameters, schedule, records_return, set_state)
    return Plan(job, chosen, seeds, describe(settings), sample, model)


def _warn_of_underflow(learning_rate: float, distance: float) -> None:
    if math.isfinite(distance) and learning_rate**distance == 0:
        warnings.warn(
            f"with learning_rate={learning_rate:g} a value shrinks below float64 on its way over "
            f"{distance:g} steps, and may never reach the start; raise learning_rate",
            stacklevel=4,
        )


def _parse_all(protocols: Iterable[Protocol | str] | Protocol | str) -> list[Protocol]:
    if isinstance(protocols, str) or not isinstance(protocols, Iterable):
        protocols = [protocols]
    return [parse_protocol(protocol) for protocol in protocols]


def _take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    taken = {name: options.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def _choose_engine(
    asked: str | None,
    agent: AgentLike,
    env: gym.Env,
    model: TabularModel | None,
    hyperparameters: Mapping[str, Any],
) -> str:
    if agent == "q":
        compiles = model is not None and model.n_actions <= MAX_ACTIONS
    else:
        compiles = (
            agent == "dqn"
            and type(env.unwrapped) is MountainCarExtendedEnv
            and not (altering_wrappers(env) or time_limit(env))
            and dqn_settings.supports(hyperparameters)
        )
    possible = ["compiled"] * compiles + ["plain" if agent == "q" else "sb3"]
    if asked is not None and _checks.choice("engine", asked, ENGINES) not in possible:
        raise ValueError(
            f"engine {asked!r} cannot run this agent on this env with these settings; "
            f"use {' or '.join(map(repr, possible))}"
        )
    return asked or possible[0]


def _checked_hyperparameters(
    agent: AgentLike, engine: str, env: gym.Env, hyperparameters: dict[str, Any]
) -> dict[str, Any]:
    if agent == "q":
        for name in hyperparameters:
            _checks.choice("Q-learning setting", name, [*vars(QSettings()), *_SCHEDULE_OPTIONS])
        return dataclasses.asdict(QLearner(env, **hyperparameters).settings)
    if engine == "compiled":
        return dqn_settings.checked_settings(hyperparameters)._asdict()
    from gym_resetting.sb3.replicate import build_model  # Needs torch.

    build_model(agent, hyperparameters, env, seed=0)
    return hyperparameters
