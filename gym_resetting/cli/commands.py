"""The five commands. Each imports what it needs when it runs, so that `--help` is quick."""

import functools
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from gym_resetting import __version__, _checks, _memory
from gym_resetting._identity import describe, digest
from gym_resetting.cli.parsing import assignments, count, literal, path, split_protocols, varied
from gym_resetting.cli.stopping import FriendlyGroup

_SETTINGS: dict[str, tuple[Any, str]] = {
    "steps": (count, "Training steps in each run."),
    "eval-every": (count, "Training steps between evaluations."),
    "rollouts": (count, "Episodes averaged in an evaluation."),
    "horizon": (count, "The longest episode of an evaluation."),
    "envelope": (float, "Converged: within this factor of the optimal path length."),
    "target-steps": (float, "Converged: at most this many steps to the goal."),
    "target-return": (float, "Converged: at least this mean return."),
    "target-success": (float, "Converged: at least this share of episodes succeed."),
    "gamma": (float, "The discount."),
    "epsilon": (float, "Q-learning: the chance of a random action."),
    "epsilon-final": (float, "Q-learning: the value to which epsilon falls."),
    "epsilon-steps": (count, "Q-learning: the steps over which it falls."),
    "rule": (str, "Q-learning: q, sarsa, expected_sarsa or double_q."),
    "trace-decay": (float, "Q-learning: lambda, for eligibility traces."),
    "replay-steps": (count, "Q-learning: replayed updates after each step."),
    "initial-value": (float, "Q-learning: every value at first."),
    "buffer-size": (count, "DQN: transitions kept for replay."),
    "batch-size": (count, "Deep learners: transitions in a gradient step."),
    "learning-starts": (count, "DQN: steps before training begins."),
    "train-freq": (count, "DQN: steps between bouts of training."),
    "gradient-steps": (count, "DQN: gradient steps in a bout."),
    "target-update-interval": (count, "DQN: steps between target updates."),
    "exploration-fraction": (float, "DQN: the share of training over which epsilon falls."),
    "exploration-final-eps": (float, "DQN: epsilon after that."),
}
_SEARCH_EXPERIMENT = "backtrack-search"  # It trains nothing, so it is not made of sweeps.


def _in_runs(name: str) -> Path:
    return Path("runs", re.sub(r"[^\w-]+", "_", name))


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda command: functools.reduce(lambda f, option: option(f), options[::-1], command)


_pairs = functools.partial(
    click.option, multiple=True, callback=assignments, metavar="NAME=VALUE..."
)
_env_options = _together(
    click.argument("env"),
    _pairs("--env-kwargs", help="Arguments for the env, as Python literals or text: size=60."),
    click.option(
        "--wrapper",
        "wrappers",
        multiple=True,
        metavar="MODULE:CALLABLE",
        help="Wrap the env in this. Repeat it for more, from the inside out.",
    ),
    click.option(
        "--success",
        metavar="RULE",
        help="What counts as a success: info:KEY, terminated, 'reward>X' or 'return>X'.  "
        "[default: is_success or success in info, else the env's goal, else a guess from rewards]",
    ),
)
_workers = click.option("--workers", type=count, help="Local workers.  [default: one per core]")
_execution_options = _together(
    _workers,
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler instead."),
    click.option(
        "--engine",
        metavar="compiled|plain|sb3",
        help="plain is QLearner; sb3 is Stable-Baselines3.  [default: the fastest that fits]",
    ),
)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
_aim = functools.partial(click.option, "--aim", metavar="success|score|auto", help="What to seek.")
_heuristic = click.option(
    "--heuristic",
    metavar="MODULE:CALLABLE",
    help="A function of the observation, which estimates the distance that is left.",
)


@click.group(
    cls=FriendlyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
)
@click.version_option(__version__, prog_name="gym-resetting")
def main() -> None:
    """Find ways to solve an env, and measure whether resets make an agent learn faster.

    To see the traceback of an error, set GYM_RESETTING_TRACEBACK=1.
    """


@main.command(short_help="Find out whether an env can be solved, and how.")
@_env_options
@_aim(default="success")
@_heuristic
@click.option("--levels", type=count, default=3, help="How many to search.")
@click.option("--seed", type=count, default=0, help="The first level's seed.")
@click.option("--budget", type=count, default="100k", help="Steps for each level.")
@_workers
@click.option("--out", type=path, metavar="FILE", help="Save the routes, as in routes.npz.")
@click.option("--video", type=path, metavar="FILE", help="Film a route, as a .gif or an .mp4.")
@_json
def search(**options: Any) -> None:
    """Search levels of ENV for a route to success, or to a high score. It needs no learner.

    ENV is ID, package:ID, module:callable or path/to/file.py:callable. The exit code is 0 if any
    route was found, 1 if none was, and 2 after an error.

    --out is written as levels finish, so Ctrl-C or a signal to stop keeps their routes. Only a
    complete run replaces what the file held, and an interrupted one adds to it. If the file holds
    another env's routes, the new ones go to NAME-1.npz beside it.

    --json prints success_rule and levels, each with seed, found, length and search_steps.
    For a score each has its return too, and --video films the level with the highest.

    \b
    gym-resetting search MiniGrid-KeyCorridorS3R3-v0 --video route.gif
    gym-resetting search my_env.py:MyEnv --levels 10 --out routes.npz
    gym-resetting search my_env.py:MyGame --aim score --video best.gif
    """
    from gym_resetting.backtrack.command import run_search

    click.get_current_context().exit(run_search(**options))


@main.command(short_help="Compare protocols by how fast an agent learns.")
@_env_options
@click.option(
    "--protocols",
    multiple=True,
    metavar="PROTOCOL...",
    help="Such as stochastic:0.001 sharp:1000 auto backtrack, or a bare rate. The baseline, "
    "none, always runs.  [default: five rates that suit the env]",
)
@_pairs("--vary", callback=varied, help="Sweep at each value: epsilon=0.6,1 env_kwargs.size=9,15")
@click.option("--agent", default="q", metavar="q|dqn|qrdqn|ppo|sac", help="The learner.")
@click.option("--routes", metavar="FILE", help="For backtrack: a file, a store or minari:ID.")
@_aim(default="auto")
@_heuristic
@click.option("--n-envs", type=count, default=1, help="Deep learners: copies of the env.")
@click.option("--test-policy", default="greedy", metavar="greedy|sampled", help="For evaluations.")
@click.option("--quick", is_flag=True, help="End each evaluation and run as early as possible.")
@click.option("--seeds", type=count, help="Runs of each.  [default: 256 for compiled q, else 16]")
@click.option("--first-seed", type=count, default=0, help="The first run's seed.")
@click.option("--out", type=path, metavar="DIR", help="The results.  [default: a folder in runs/]")
@_execution_options
@_together(*(click.option(f"--{x}", type=kind, help=text) for x, (kind, text) in _SETTINGS.items()))
@click.option("--learning-rate", "--lr", type=float, help="The learner's step size.")
@click.option("--net-arch", metavar="WIDTHS", help="Deep learners: hidden layers, as in 256,256.")
@_pairs("--hyperparams", help="Any other arguments of the SB3 algorithm: n_steps=128.")
def sweep(out: Path | None, workers: int | None, scheduler: str | None, **options: Any) -> None:
    """Train many seeds on ENV under each protocol, and report the speedups.

    ENV is ID, package:ID, module:callable or path/to/file.py:callable. Settings
    default to the paper's on the paper's envs. Repeating a command resumes it.

    \b
    gym-resetting sweep GridWorld-v0 --env-kwargs size=60 --protocols auto sharp:1000
    gym-resetting sweep GridWorld-v0 --vary rule=q,sarsa --vary env_kwargs.size=60,120
    gym-resetting sweep MountainCarExtended-v0 --agent dqn --seeds 8
    gym-resetting sweep my_env.py:MyEnv --agent ppo --protocols backtrack --quick
    """
    from gym_resetting._sweep import carry_out, sweep_grid
    from gym_resetting.interop.naming import resolved_function
    from gym_resetting.sweeps.plan import plan_sweep
    from gym_resetting.sweeps.store import Manifest

    if options["heuristic"] is not None:
        options["heuristic"] = resolved_function("--heuristic", options["heuristic"])
    if options["net_arch"] is not None:
        options["net_arch"] = _checks.widths(literal(f"[{options['net_arch'].strip('[]()')}]"))
    options["protocols"] = split_protocols(options["protocols"]) or None
    hyperparams, vary = options.pop("hyperparams"), options.pop("vary")
    given = {name: value for name, value in options.items() if value is not None}
    for name in hyperparams.keys() & {*given, "protocols", "set_state"}:
        raise click.UsageError(f"{name} has an option of its own; remove it from --hyperparams")
    if vary:
        source, default = click.get_current_context().get_parameter_source, ParameterSource.DEFAULT
        given = {k: v for k, v in given.items() if source(k) != default} | hyperparams
        # More values, protocols or seeds must lead to the same folder.
        shared = given | dict.fromkeys([*vary, "protocols", "seeds"])
        out = out or _in_runs(f"{given['env']}-grid-{digest(str(describe(shared)))[:6]}")
        click.echo(sweep_grid(vary=vary, out=out, workers=workers, scheduler=scheduler, **given))
    else:
        plan = plan_sweep(**given, **hyperparams)
        fingerprint = Manifest(plan.settings, {}, []).fingerprint
        out = out or _in_runs(f"{plan.settings['env']['name']}-{fingerprint[:6]}")
        click.echo(carry_out(plan, out, workers, scheduler, progress=True))
    click.echo(f"Wrote {out / 'summary.csv'} and {out / 'sweep.png'}")


@main.command(short_help="Redo a result of the paper, and check its claims.")
@click.argument("name")
@click.option("--seeds", type=count, help="Runs of each protocol. The paper has 2048.")
@click.option("--out", type=path, metavar="DIR", default="runs/paper", help="The results.")
@click.option("--steps", type=count, help="Shorten each run, for a quick trial. Use another --out.")
@_execution_options
def reproduce(
    name: str,
    seeds: int | None,
    out: Path,
    steps: int | None,
    workers: int | None,
    scheduler: str | None,
    engine: str | None,
) -> None:
    """Run the experiment NAME, draw its figure and check its claims.

    \b
    NAME                  default seeds
    gridworld             2048  stochastic resetting on GridWorld
    sharp                 2048  sharp against stochastic
    thresholds            2048  other envelopes, at two sizes
    exploration           2048  other values of epsilon, at two sizes
    windycliff            2048  resetting against the discount
    tabular               2048  all five of those
    mountaincar             32  DQN on the extended track
    mountaincar-controls    12  the other tracks and rewards
    first-success          256  mountaincar's first success alone, at many seeds
    first-success-controls 128  the same for the controls, and for scaled inputs
    backtrack-tables         3  stock learners with and without backtrack, in these parts:
      backtrack              6  PPO on six hard tasks, and three easy ones
      backtrack-grids        3  PPO on the hardest grids
      backtrack-arms         3  PPO on Meta-World
      backtrack-fetch        3  PPO, and SAC with HER, on FetchPush
      backtrack-imitation    3  the wrapper alone, and with imitation
      backtrack-defaults     3  PPO with no setting changed
    backtrack-more           3  DQN and SAC, and PPO on a much harder maze
    backtrack-search        10  the search alone; each seed is a level (3 on slow tasks)
    protocols              512  auto, frontier and luby on ten tasks
    protocols-dqn           32  auto on MountainCar
    learners               256  other update rules, traces and replay
    optimal                128  the best protocol for searching, used for learning

    Experiments in one folder share their runs. Repeating a command resumes it.
    """
    from gym_resetting._jit import announcing_compilation
    from gym_resetting._sweep import carry_out
    from gym_resetting.experiments import reproduction
    from gym_resetting.sweeps.store import locked

    cores = max(1, workers or _memory.default_workers(0))
    _checks.choice("experiment", name, [*reproduction.EXPERIMENTS, _SEARCH_EXPERIMENT])
    if name == _SEARCH_EXPERIMENT:
        from gym_resetting._files import write_csv
        from gym_resetting.backtrack.search_trials import run_trials
        from gym_resetting.sweeps.summary import aligned_records

        if scheduler or engine:
            raise click.UsageError(f"{name} trains nothing; leave out --scheduler and --engine")
        with locked(out):
            write_csv(out / f"{name}-table.csv", table := run_trials(out, seeds, steps, cores))
        click.echo(aligned_records(table))
        return
    plans = reproduction.plan_experiments(name, seeds, out, engine, steps)
    with locked(out):
        reproduction.check_folder(out, plans)
        with announcing_compilation():
            minutes = reproduction.estimated_core_seconds(plans, 1 if scheduler else cores) / 60
        local = "" if scheduler else f", or {minutes / cores:,.1f} minutes on {cores} worker(s)"
        ends_early = any(p.job.stop_at and p.job.engine != "compiled" for p in plans.values())
        local += ", or less, since each run ends when it converges" * ends_early
        click.echo(f"Estimated time: {minutes:,.1f} core-minutes{local}.")
        reproduction.record_request(name, out)
        for folder, plan in plans.items():
            carry_out(plan, folder, workers, scheduler, progress=True)
        reproduction.write_summary(out)
    for experiment in reproduction.EXPERIMENTS[name]:
        click.echo("\n".join(reproduction.report(experiment, out, seeds or experiment.seeds)))


@main.command(short_help="Predict, before training, whether resetting helps.")
@_env_options
@_json
@click.option("--budget", type=count, help="Steps of rollouts.  [default: 5M, or a minute's worth]")
@_workers
@click.option("--seed", type=count, default=0, help="Seeds the rollouts.")
@click.option("--policy", type=literal, metavar="A,B,...", help="The chance of each action.")
@click.option("--reset-cost", type=count, default=0, help="The steps that each reset costs.")
@click.option("--plot", type=path, metavar="PNG", help="A file.  [default: runs/, unless --json]")
def advise(env: str, as_json: bool, plot: Path | None, **options: Any) -> None:
    """Predict whether resetting speeds up a random search of ENV, and at what rate.

    The answer is exact if ENV has a tabular model, and otherwise comes from random rollouts.
    """
    from gym_resetting.analysis.advice import advise as advice_for
    from gym_resetting.plots import style

    if plot is not None and plot.suffix.lower() != ".png":
        raise click.UsageError(f"--plot must name a .png file, got {plot}")
    advice = advice_for(env, progress=True, **options)
    click.echo(json.dumps(advice.to_dict(), allow_nan=False) if as_json else str(advice))
    if plot is None and not as_json and len(advice.rates):
        plot = _in_runs(f"advice-{env}").with_suffix(".png")
    if plot is not None:
        figure, (ax,) = style.panels(1, columns=1, title=env)
        advice.plot(ax)
        style.save(figure, plot)
        click.echo(f"Wrote {plot}", err=as_json)


@main.command(short_help="Redraw a folder's figures and tables.")
@click.argument("folder", metavar="DIR", type=path)
def report(folder: Path) -> None:
    """Redraw the sweep, grid or reproduction in DIR from what is there. Say if it is partial."""
    from gym_resetting._sweep import load_sweep
    from gym_resetting.experiments import reproduction

    if experiments := reproduction.requested_in(folder):
        for experiment in experiments:
            click.echo("\n".join(reproduction.report(experiment, folder)))
        reproduction.write_summary(folder)
    else:
        result = load_sweep(folder)
        click.echo(result)
        result.write_report(folder)
