"""What the `search` command does with its arguments."""

import bisect
import contextlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import click

from gym_resetting._files import real_path
from gym_resetting.api.search import SearchReport, search_levels
from gym_resetting.cli.routes_output import RoutesOutput
from gym_resetting.cli.stopping import acknowledge, signals_as_interrupts
from gym_resetting.making.factory import factory_for
from gym_resetting.making.naming import as_env, resolved_function
from gym_resetting.routes.files import RoutesFile, read_file
from gym_resetting.success.rule import checked_success


def run_search(
    env: str,
    env_kwargs: dict[str, Any],
    wrappers: tuple[str, ...],
    success: str | None,
    out: Path | None,
    video: Path | None,
    as_json: bool,
    aim: str,
    heuristic: str | None,
    **sizes: Any,
) -> int:
    """Returns the exit code."""
    held = _check_outputs(out, video)
    report, interrupt = SearchReport(checked_success(success), aim=aim), None
    with contextlib.redirect_stdout(sys.stderr):  # The env may print, and stdout may be JSON.
        factory = factory_for(env, env_kwargs, wrappers)
        estimate = None if heuristic is None else resolved_function("--heuristic", heuristic)
        output = RoutesOutput(out, held, factory.description)
        is_complete, found = False, 0
        try:
            with contextlib.closing(
                search_levels(factory, success=report.success, aim=aim, heuristic=estimate, **sizes)
            ) as findings:
                for finding in findings:
                    bisect.insort(report.findings, finding, key=lambda each: each.seed)
                    found += finding.route is not None
                    if output.is_due(found):
                        output.write(report.routes, is_complete=False)
            is_complete = True
        except KeyboardInterrupt as error:
            interrupt = error
        finally:  # Whatever has happened, finished routes are kept.
            with signals_as_interrupts(ignored=True):
                report.out = output.write(report.routes, is_complete)
    if report.findings:
        click.echo(json.dumps(report.to_dict()) if as_json else report)
    for line in report.advice * as_json:
        click.echo(line, err=True)
    if report.out is not None:
        click.echo(f"Wrote {report.out}", err=as_json)
    if interrupt is not None:
        click.echo(f"Interrupted after {len(report.findings)} level(s).", err=True)
        return acknowledge(interrupt)
    if video is not None and report.routes:
        from gym_resetting.plots.film import write_film

        solved = [finding for finding in report.findings if finding.route is not None]
        route = max(solved, key=lambda each: report.is_for_score and (each.earned or 0)).route
        assert route is not None
        with contextlib.redirect_stdout(sys.stderr):
            shown = write_film(lambda more: as_env(env, env_kwargs | more, wrappers), route, video)
        click.echo(f"Wrote {video}: the route for seed {route.seed}, {shown}", err=as_json)
    return 0 if report.routes else 1


def _check_outputs(out: Path | None, video: Path | None) -> RoutesFile | None:
    """Refuse bad paths before the search, which may take long. Returns what `out` holds now."""
    for option, path in {"--out": out, "--video": video}.items():
        if path is not None:
            target = real_path(path)
            folder = next((folder for folder in target.parents if folder.exists()), target)
            is_special = os.path.lexists(target) and not target.is_file()
            if is_special or not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise click.UsageError(f"{option} must name a file that can be written, got {path}")
    if out is not None and video is not None and real_path(out) == real_path(video):
        raise click.UsageError(f"--out and --video both name {out}; give each a file of its own")
    held = None
    if out is not None and out.exists() and out.stat().st_size:
        try:
            held = read_file(out)
        except ValueError as error:
            raise click.UsageError(f"--out would overwrite other data: {error}") from None
    if video is not None:
        from gym_resetting.plots.film import check_film_path

        check_film_path(video)
    return held
