"""From a user's arguments to a checked plan. Every mistake is caught here, before any work."""

import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks, _memory
from gym_resetting._identity import describe
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.model import TabularModel
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.interop import wrappers
from gym_resetting.interop.encodings import default_encoding
from gym_resetting.interop.naming import EnvLike, factory_for
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import ASK_FOR_A_RULE, checked_success
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.trial_walk import trial_walk
from gym_resetting.learners import dqn_settings
from gym_resetting.learners.evaluation import TEST_POLICIES
from gym_resetting.learners.q_evaluation import MAX_ACTIONS
from gym_resetting.learners.q_learner import QLearner
from gym_resetting.learners.q_settings import QSettings
from gym_resetting.protocols import NoReset, Protocol, ProtocolLike, Uses, parse_protocol
from gym_resetting.sweeps import defaults
from gym_resetting.sweeps.job import AgentLike, Job
from gym_resetting.wrappers.order import reset_wrappers

AGENTS = ("q", "dqn", "qrdqn", "ppo", "sac")
ENGINES = ("compiled", "plain", "sb3")
_SCHEDULE_OPTIONS = ("steps", "eval_every", "rollouts", "horizon")
_TARGET_OPTIONS = ("envelope", "target_steps", "target_return", "target_success")
_BACKTRACK_OPTIONS = ("routes", "guide", "aim", "heuristic")
_JOB_OPTIONS = ("set_state", "success", "n_envs", "test_policy", "quick", "whole_tests")
_MAX_SEEDS, _MAX_COPIES = 1_000_000, 1024


@dataclasses.dataclass(frozen=True)
class Plan:
    """A sweep that is ready to run."""

    job: Job
    protocols: list[Protocol]
    seeds: int
    settings: dict[str, Any]  # All that the numbers depend on, as JSON.
    env: gym.Env
    model: TabularModel | None
    notes: list[str]  # What was assumed about the env. Reports repeat them.
    baseline_seeds: int | None = None  # An experiment may run `none` on fewer.
    title: str = ""  # For the progress bar, in place of the env's name.

    def seeds_of(self, protocol: Protocol) -> int:
        fewer = isinstance(protocol, NoReset) and self.baseline_seeds
        return min(self.seeds, fewer or self.seeds)

    @property
    def pairs(self) -> int:
        """The size of a table for the model, or 0 if there is none."""
        return self.model.n_states * self.model.n_actions if self.model else 0

    @property
    def runs(self) -> int:
        return sum(map(self.seeds_of, self.protocols))


def plan_sweep(
    env: EnvLike,
    protocols: Iterable[ProtocolLike] | ProtocolLike | None = None,
    seeds: int | None = None,
    *,
    agent: AgentLike = "q",
    **options: Any,
) -> Plan:
    """Check the arguments of `sweep`, and fill in its defaults."""
    if not callable(agent):
        _checks.choice("agent", agent, AGENTS)
    given: Any = protocols
    if given is not None:
        is_one = isinstance(given, str) or not np.iterable(given)
        given = [parse_protocol(each) for each in ([given] if is_one else given)]
    # Making envs and models draws from the global streams, or seeds them.
    with GlobalStreams(0).in_use(), obeying_ctrl_c():
        return _plan(env, given, seeds, agent, options)


def _plan(
    env: EnvLike,
    protocols: list[Protocol] | None,
    seeds: int | None,
    agent: AgentLike,
    options: dict[str, Any],
) -> Plan:
    timing, goal = _take(options, _SCHEDULE_OPTIONS), _take(options, _TARGET_OPTIONS)
    how, aids = _checked(_take(options, _JOB_OPTIONS), agent), None
    first_seed = _checks.integer("first_seed", options.pop("first_seed", 0), 0, 2**31)
    if (for_backtrack := _take(options, _BACKTRACK_OPTIONS)) not in ({}, {"aim": "auto"}):
        from gym_resetting.backtrack.sweeping import SweepAids

        aids = SweepAids.checked(**for_backtrack)
        protocols = aids.protocols(protocols)

    factory = factory_for(env, options.pop("env_kwargs", None), options.pop("wrappers", None) or ())
    with contextlib.closing(factory()) as bare:
        encoding = default_encoding(bare, tabular=agent == "q")
    factory = factory.wrapped_in(encoding) if encoding else factory
    sample = factory()
    if reset_wrappers(sample):
        raise ValueError("env has a reset wrapper, which would spoil the baseline; pass it without")
    model, walk = model_of(sample, how["success"]), trial_walk(sample, how["success"])

    asked = options.pop("engine", None)  # What is left are hyperparameters.
    hyperparameters = defaults.default_hyperparameters(sample, agent, how["n_envs"]) | options
    if "net_arch" in (options.get("policy_kwargs") or ()):
        hyperparameters.pop("net_arch", None)
    engine = _choose_engine(asked, agent, sample, model, hyperparameters, how)
    schedule = defaults.choose_schedule(sample, engine, timing, how["n_envs"])
    if agent == "q":
        hyperparameters = _q_settings(hyperparameters, sample, model)
    elif engine == "compiled":
        hyperparameters = dqn_settings.checked_settings(hyperparameters)._asdict()
    gamma = _checks.probability("gamma", hyperparameters.get("gamma", 0.99))
    target = defaults.choose_target(sample, model, gamma, schedule.horizon, goal)
    target = defaults.guarded(target, sample, schedule.horizon, walk.step_penalty)
    if walk.needs_a_rule and target.needs_goals:
        raise ValueError(f"{ASK_FOR_A_RULE}; or give a target_return")
    returns = target.metric == "test_return" or not isinstance(sample.unwrapped, GoalEnv)
    job = Job(factory, agent, engine, hyperparameters, schedule, target, returns, aids, **how)
    if engine == "sb3":
        job.sample_model(sample)  # Raises if SB3 does not accept the settings.

    if seeds is None:
        seeds = 256 if (agent, engine) == ("q", "compiled") else 16
    seeds = _checks.integer("seeds", seeds, 1, _MAX_SEEDS)
    if protocols is None:
        protocols = defaults.default_protocols(sample, model, schedule.steps)
    protocols = list({str(protocol): protocol for protocol in [NoReset(), *protocols]}.values())
    _memory.fits_in_memory(
        f"{seeds:,} seeds of {schedule.n_checkpoints:,} checkpoints",
        seeds * schedule.n_checkpoints * (84.0 + 4 * len(protocols)),
        "lower seeds or steps, or raise eval_every",
    )
    for protocol in protocols:
        _check_fit(protocol, job, sample)

    settings = {
        "env": factory.description,
        "model": model and model.fingerprint,
        "agent": agent,
        "engine": engine,
        "hyperparameters": hyperparameters,
        "schedule": dataclasses.asdict(schedule),
        "target": target.as_json(),
        "first_seed": first_seed,
        "set_state": job.set_state,
    }
    # Left out at their defaults, so that a new option leaves stored folders their fingerprint.
    settings |= {name: value for name, value in how.items() if value != getattr(Job, name)}
    if walk.has_masks and agent == "q":  # Runs that ignored masks must not be pooled with these.
        settings["takes_only_legal_actions"] = True
    notes = [f"Success: {walk.success}."]
    if encoding:
        notes.append(f"Observations are encoded as {encoding.__doc__}.")
    if model is None and not goal and target.metric == "test_return":
        notes += _doubts_about_threshold(sample)
    if aids:
        settings, notes = settings | aids.settings, notes + aids.notes
    return Plan(job, protocols, seeds, describe(settings), sample, model, notes)


def _take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Remove these options, and return those that were given."""
    return {name: value for name in names if (value := options.pop(name, None)) is not None}


def _checked(given: dict[str, Any], agent: AgentLike) -> dict[str, Any]:
    how = {name: getattr(Job, name) for name in _JOB_OPTIONS} | given
    if how["quick"] not in (True, False):
        raise ValueError(f"quick must be True or False, got {how['quick']!r}")
    n_envs = _checks.integer("n_envs", how["n_envs"], 1, _MAX_COPIES)
    if n_envs > 1 and agent == "q":
        raise ValueError(f"n_envs={n_envs} needs a deep agent; agent 'q' takes one env")
    _checks.choice("test_policy", how["test_policy"], TEST_POLICIES)
    success = checked_success(how["success"])
    return how | {"success": success, "n_envs": n_envs, "quick": bool(how["quick"])}


def _choose_engine(
    asked: str | None,
    agent: AgentLike,
    env: gym.Env,
    model: TabularModel | None,
    hyperparameters: dict[str, Any],
    how: dict[str, Any],
) -> str:
    if agent == "q":
        compiles = bool(model and model.n_actions <= MAX_ACTIONS)
    else:
        is_altered = wrappers.altering_wrappers(env) or wrappers.time_limit(env) or how["success"]
        is_car = type(env.unwrapped) is MountainCarExtendedEnv and not is_altered
        compiles = agent == "dqn" and is_car and dqn_settings.supports(hyperparameters)
    compiles &= how["n_envs"] == 1 and how["test_policy"] == "greedy" and not how["whole_tests"]
    possible = ["compiled"] * compiles + ["plain" if agent == "q" else "sb3"]
    if asked is not None and _checks.choice("engine", asked, ENGINES) not in possible:
        raise ValueError(
            f"engine {asked!r} cannot run this agent on this env with these settings; "
            f"use {' or '.join(map(repr, possible))}"
        )
    return asked or possible[0]


def _q_settings(given: dict[str, Any], env: gym.Env, model: TabularModel | None) -> dict[str, Any]:
    for name in given.keys() - vars(QSettings()).keys():
        if name in inspect.signature(type(env.unwrapped)).parameters:
            raise ValueError(
                f"{name} is the env's; put it in env_kwargs, or vary env_kwargs.{name}"
            )
        _checks.choice("Q-learning setting", name, [*vars(QSettings()), *_SCHEDULE_OPTIONS])
    settings, distance = QLearner(env, **given).settings, model.goal_distance if model else 0
    # At a larger rate, repeated updates lift a value faster than the distance shrinks it.
    rate = settings.learning_rate
    if math.isfinite(distance) and rate < 0.01 and rate**distance == 0:
        warnings.warn(
            f"with learning_rate={rate:g} a value shrinks below float64 on its "
            f"way over {distance:g} steps, and may never reach the start; raise learning_rate",
            stacklevel=5,
        )
    return settings.as_json()


def _check_fit(protocol: Protocol, job: Job, env: gym.Env) -> None:
    if Uses.REQUIRED_VALUES in protocol.uses and job.agent != "q":
        raise ValueError(
            f"protocol '{protocol}' needs a Q-table; use agent 'q', or 'backtrack' or 'auto'"
        )
    if Uses.STATES in protocol.uses and job.is_compiled(protocol):
        from gym_resetting.snapshots.setters import takes_states

        if not takes_states(env):
            return  # The engine restarts in any state of the model, with no need to set the env.
    wrapper = job.with_resets(env, protocol)  # Raises if it does not fit the env.
    if protocol.uses & (Uses.SEARCH | Uses.STATES):
        wrapper.reset(seed=0)  # And this, if the env's snapshots do not replay.


def _doubts_about_threshold(env: gym.Env) -> list[str]:
    return [
        f"The target is the spec's reward_threshold, though {type(layer).__name__} may change "
        "rewards. If it does, set a target."
        for layer in wrappers.layers(env)[:-1]
        if wrappers.may_change_rewards(layer) and wrappers.listed_name(layer) != "NormalizeReward"
    ][:1]
