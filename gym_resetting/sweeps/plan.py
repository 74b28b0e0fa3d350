"""From a user's arguments to a checked plan. Every mistake is caught here, before any work."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from gym_resetting import _checks
from gym_resetting._identity import describe
from gym_resetting._interrupts import obeying_ctrl_c
from gym_resetting.backtrack.protocol import Backtrack
from gym_resetting.backtrack.routes.files import digest_of
from gym_resetting.backtrack.routes.store import RoutesLike, demonstrations_in
from gym_resetting.backtrack.search.aim import Heuristic, checked_aim, checked_heuristic
from gym_resetting.backtrack.search.guide import Guide, checked_guide
from gym_resetting.envs.base import GoalEnv
from gym_resetting.envs.model import TabularModel
from gym_resetting.envs.mountain_car import MountainCarExtendedEnv
from gym_resetting.interop.encodings import default_encoding
from gym_resetting.interop.inner_wrappers import StateSetter
from gym_resetting.interop.naming import EnvFactory, EnvLike, WrapperLike, factory_for
from gym_resetting.interop.randomness import GlobalStreams
from gym_resetting.interop.success import ASK_FOR_A_RULE, SuccessLike, checked_success
from gym_resetting.interop.tabular import model_of
from gym_resetting.interop.trial_walk import trial_walk
from gym_resetting.interop.wrappers import (
    Does,
    altering_wrappers,
    find_wrappers,
    listed_name,
    time_limit,
)
from gym_resetting.learners import dqn_settings as dqn_settings
from gym_resetting.learners.curves import Schedule
from gym_resetting.learners.evaluation import TEST_POLICIES
from gym_resetting.learners.q_engine import MAX_ACTIONS
from gym_resetting.learners.q_learner import QLearner, QSettings
from gym_resetting.protocols import NoReset, Protocol, ProtocolLike, Uses, parse_protocol
from gym_resetting.snapshots.setters import takes_states
from gym_resetting.sweeps import defaults
from gym_resetting.sweeps.defaults import choose_target
from gym_resetting.sweeps.job import AgentLike, Job
from gym_resetting.wrappers.order import reset_wrappers

AGENTS = ("q", "dqn", "qrdqn", "ppo", "sac")
ENGINES = ("compiled", "plain", "sb3")
_SCHEDULE_OPTIONS = ("steps", "eval_every", "rollouts", "horizon")
_TARGET_OPTIONS = ("envelope", "target_steps", "target_return", "target_success")
_LATER_OPTIONS = (
    "success",
    "guide",
    "aim",
    "heuristic",
    "n_envs",
    "test_policy",
    "quick",
    "whole_tests",
)
_MAX_SEEDS, _MAX_COPIES = 1_000_000, 1024
_PASSES_REWARDS = gym.ObservationWrapper.step


@dataclass(frozen=True)
class Plan:
    job: Job
    protocols: list[Protocol]
    seeds: int
    settings: dict[str, Any]  # All that the numbers depend on, as JSON.
    env: gym.Env
    model: TabularModel | None
    notes: list[str]  # What was assumed about the env. Reports repeat them.
    baseline_seeds: int | None = None  # An experiment may run `none` on fewer.

    def seeds_of(self, protocol: Protocol) -> int:
        fewer = isinstance(protocol, NoReset) and self.baseline_seeds
        return min(self.seeds, fewer or self.seeds)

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
    """See `sweep` for the options."""
    if not callable(agent):
        _checks.choice("agent", agent, AGENTS)
    # Making envs and models draws from the global streams, or seeds them.
    with GlobalStreams(0).in_use(), obeying_ctrl_c():
        return _plan(
            env, None if protocols is None else _parse_all(protocols), seeds, agent, options
        )


def _plan(
    env: EnvLike,
    protocols: list[Protocol] | None,
    seeds: int | None,
    agent: AgentLike,
    options: dict[str, Any],
) -> Plan:
    timing, goal = _take(options, _SCHEDULE_OPTIONS), _take(options, _TARGET_OPTIONS)
    way = _Way(**_take(options, _Way.__dataclass_fields__)).checked(agent)
    routes = tuple(route for route, _ in demonstrations_in(way.routes))
    if routes or way.guide or way.heuristic or way.aim != "auto":
        protocols = _with_backtrack(protocols)
    factory, notes = _encoded(factory_for(env, way.env_kwargs, way.wrappers), agent)
    sample = factory()
    if reset_wrappers(sample):
        raise ValueError("env has a reset wrapper, which would spoil the baseline; pass it without")
    model, seen = model_of(sample, way.success), trial_walk(sample, way.success)
    hyperparameters = defaults.default_hyperparameters(sample, agent, way.n_envs) | options
    if "net_arch" in (options.get("policy_kwargs") or ()):
        hyperparameters.pop("net_arch", None)
    engine = _choose_engine(way, agent, sample, model, hyperparameters)
    schedule = defaults.choose_schedule(sample, engine, timing, way.n_envs)
    hyperparameters = _checked_hyperparameters(agent, engine, sample, hyperparameters, schedule)
    gamma = _checks.probability("gamma", hyperparameters.get("gamma", 0.99))
    target = choose_target(sample, model, gamma, schedule.horizon, goal, seen.step_penalty)
    if seen.needs_a_rule and target.needs_goals:
        raise ValueError(f"{ASK_FOR_A_RULE}; or give a target_return")
    if agent == "q" and model is not None:
        _warn_of_underflow(hyperparameters["learning_rate"], model.goal_distance)
    job = Job(
        factory,
        agent,
        engine,
        hyperparameters,
        schedule,
        records_return=target.metric == "test_return" or not isinstance(sample.unwrapped, GoalEnv),
        needs_goals=target.needs_goals,
        set_state=way.set_state,
        success=way.success,
        n_envs=way.n_envs,
        sampled_tests=way.test_policy == "sampled",
        stop_at=target if way.quick else None,
        whole_tests=way.whole_tests,
        routes=routes,
        guide=way.guide,
        aim=way.aim,
        heuristic=way.heuristic,
    )

    if seeds is None:
        seeds = 256 if (agent, engine) == ("q", "compiled") else 16
    seeds = _checks.integer("seeds", seeds, 1, _MAX_SEEDS)
    if protocols is None:
        protocols = defaults.default_protocols(sample, model, schedule.steps)
    protocols = list({str(protocol): protocol for protocol in [NoReset(), *protocols]}.values())
    _checks.fits_in_memory(
        f"{seeds:,} seeds of {schedule.n_checkpoints:,} checkpoints",
        seeds * schedule.n_checkpoints * (84.0 + 4 * len(protocols)),
        "lower seeds or steps, or raise eval_every",
    )
    for protocol in protocols:
        _check_fit(protocol, job, sample)

    notes.insert(0, f"Success: {seen.success}.")
    if model is None and not goal and target.metric == "test_return":
        notes += _doubts_about_threshold(sample)
    settings = {
        "env": factory.description,
        "model": model and model.fingerprint,
        "agent": agent,
        "engine": engine,
        "hyperparameters": hyperparameters,
        "schedule": dataclasses.asdict(schedule),
        "target": target.as_json(),
        "first_seed": way.first_seed,
        "set_state": way.set_state,
    }
    # Left out at their defaults, so that the folders of format 1 keep their fingerprint.
    for name in _LATER_OPTIONS:
        if getattr(way, name) != getattr(_Way(), name):
            settings[name] = getattr(way, name)
    if seen.has_masks and agent == "q":  # Runs that ignored masks must not be pooled with these.
        settings["takes_only_legal_actions"] = True
    if routes:
        settings["routes"] = digest_of(routes)
        notes.append(f"backtrack was given {len(routes):,} route(s), whose making is not counted.")
    if way.guide:
        notes.append("backtrack was given a guide. Its steps are counted, but not its making.")
    return Plan(job, protocols, seeds, describe(settings), sample, model, notes)


@dataclass(frozen=True)
class _Way:
    """The options that are neither schedule, target nor hyperparameters."""

    env_kwargs: Mapping[str, Any] | None = None
    wrappers: Iterable[WrapperLike] = ()
    success: SuccessLike = None
    routes: RoutesLike = None
    guide: Guide | None = None
    aim: str = "auto"
    heuristic: Heuristic | None = None
    set_state: StateSetter | None = None
    engine: str | None = None
    first_seed: int = 0
    n_envs: int = 1
    test_policy: str = "greedy"
    quick: bool = False
    whole_tests: bool = False  # For experiments: a quick run whose tests are not cut short.

    def checked(self, agent: AgentLike) -> "_Way":
        if self.quick not in (True, False):
            raise ValueError(f"quick must be True or False, got {self.quick!r}")
        way = dataclasses.replace(
            self,
            success=checked_success(self.success),
            guide=checked_guide(self.guide),
            aim=checked_aim(self.aim),
            heuristic=checked_heuristic(self.heuristic),
            first_seed=_checks.integer("first_seed", self.first_seed, 0, 2**31),
            n_envs=_checks.integer("n_envs", self.n_envs, 1, _MAX_COPIES),
            test_policy=_checks.choice("test_policy", self.test_policy, TEST_POLICIES),
            quick=bool(self.quick),
        )
        if way.n_envs > 1 and agent == "q":
            raise ValueError(f"n_envs={way.n_envs} needs a deep agent; agent 'q' takes one env")
        return way


def _with_backtrack(protocols: list[Protocol] | None) -> list[Protocol]:
    if protocols is not None and not any(isinstance(each, Backtrack) for each in protocols):
        raise ValueError(
            "aim, heuristic, guide and routes are for 'backtrack'; add it to the protocols"
        )
    return protocols or [Backtrack()]


def _encoded(factory: EnvFactory, agent: AgentLike) -> tuple[EnvFactory, list[str]]:
    with contextlib.closing(factory()) as env:
        encoding = default_encoding(env, tabular=agent == "q")
    if encoding is None:
        return factory, []
    return factory.wrapped_in(encoding), [f"Observations are encoded as {encoding.__doc__}."]


def _check_fit(protocol: Protocol, job: Job, env: gym.Env) -> None:
    if Uses.REQUIRED_VALUES in protocol.uses and job.agent != "q":
        raise ValueError(
            f"protocol '{protocol}' needs a Q-table; use agent 'q', or 'backtrack' or 'auto'"
        )
    if Uses.STATES in protocol.uses and not takes_states(env) and job.is_compiled(protocol):
        return  # The engine restarts in any state of the model, with no need to set the env.
    wrapper = job.with_resets(env, protocol)  # Raises if it does not fit the env.
    if protocol.uses & (Uses.SEARCH | Uses.STATES):
        wrapper.reset(seed=0)  # And this, if the env's snapshots do not replay.


def _doubts_about_threshold(env: gym.Env) -> list[str]:
    changing = [x for x in find_wrappers(env, Does.REWARDS) if listed_name(x) != "NormalizeReward"]
    changing += [x for x in find_wrappers(env, Does.UNKNOWN) if type(x).step is not _PASSES_REWARDS]
    return [
        f"The target is the spec's reward_threshold, though {type(layer).__name__} may change "
        "rewards. If it does, set a target."
        for layer in changing[:1]
    ]


def _warn_of_underflow(learning_rate: float, distance: float) -> None:
    if math.isfinite(distance) and learning_rate**distance == 0:
        warnings.warn(
            f"with learning_rate={learning_rate:g} a value shrinks below float64 on its way over "
            f"{distance:g} steps, and may never reach the start; raise learning_rate",
            stacklevel=5,
        )


def _parse_all(protocols: Iterable[ProtocolLike] | ProtocolLike) -> list[Protocol]:
    given: Any = protocols
    is_one = isinstance(given, str) or not np.iterable(given)
    return [parse_protocol(protocol) for protocol in ([given] if is_one else given)]


def _take(options: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    taken = {name: options.pop(name, None) for name in names}
    return {name: value for name, value in taken.items() if value is not None}


def _choose_engine(
    way: _Way,
    agent: AgentLike,
    env: gym.Env,
    model: TabularModel | None,
    hyperparameters: Mapping[str, Any],
) -> str:
    if agent == "q":
        compiles = bool(model and model.n_actions <= MAX_ACTIONS and model.legal.all())
    else:
        compiles = (
            agent == "dqn"
            and type(env.unwrapped) is MountainCarExtendedEnv
            and not (altering_wrappers(env) or time_limit(env) or way.success or way.n_envs > 1)
            and dqn_settings.supports(hyperparameters)
        )
    asked, compiles = way.engine, compiles and way.test_policy == "greedy" and not way.whole_tests
    possible = ["compiled"] * compiles + ["plain" if agent == "q" else "sb3"]
    if asked is not None and _checks.choice("engine", asked, ENGINES) not in possible:
        raise ValueError(
            f"engine {asked!r} cannot run this agent on this env with these settings; "
            f"use {' or '.join(map(repr, possible))}"
        )
    return asked or possible[0]


def _checked_hyperparameters(
    agent: AgentLike, engine: str, env: gym.Env, hyperparameters: dict[str, Any], schedule: Schedule
) -> dict[str, Any]:
    if agent == "q":
        for name in hyperparameters:
            _checks.choice("Q-learning setting", name, [*vars(QSettings()), *_SCHEDULE_OPTIONS])
        return dataclasses.asdict(QLearner(env, **hyperparameters).settings)
    if engine == "compiled":
        return dqn_settings.checked_settings(hyperparameters)._asdict()
    from gym_resetting.sb3.replicate import build_model

    with GlobalStreams(0).in_use(), warnings.catch_warnings():  # Now with torch's stream too.
        warnings.simplefilter("ignore")  # Each replicate warns for itself, of its own copies.
        build_model(agent, hyperparameters, [env], 0, schedule.steps)
    return hyperparameters
