"""What the `search` command does with its arguments."""

import bisect
import contextlib
import itertools
import json
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from gym_resetting._files import real_path
from gym_resetting._identity import digest
from gym_resetting.backtrack.levels import SearchReport, search_levels
from gym_resetting.backtrack.routes.files import RoutesFile, read_file, write_file
from gym_resetting.backtrack.routes.route import Route
from gym_resetting.cli.parsing import acknowledge, signals_as_interrupts
from gym_resetting.interop.naming import as_env, factory_for, resolved_function
from gym_resetting.interop.success import checked_success

_GROWTH = 1.01


class RoutesOutput:
    """A complete run replaces the routes that the file held, if they are of the same env.

    Until then its routes are added to those. If those are of another env, or of this one with other
    arguments or wrappers, the file is left alone and the new routes go beside it. If the file does
    not say, a copy of it is kept.
    """

    def __init__(self, path: Path | None, held: RoutesFile | None, env: Mapping[str, Any]) -> None:
        self._file = RoutesFile([], env["name"], digest(json.dumps(env, sort_keys=True)))
        self._path = self._interim = path
        self._held, self._written = held, 0
        if path is not None and held is not None and self._is_of_another_env(held):
            self._path, self._interim = _beside(path), _beside(path, "-unfinished")
            self._held = None
            click.echo(
                f"{path} holds the routes of another env ({held.env}, or its arguments), so these "
                f"go to {self._path}.",
                err=True,
            )

    def _is_of_another_env(self, held: RoutesFile) -> bool:
        mine = self._file
        return held.env not in (None, mine.env) or held.env_digest not in (None, mine.env_digest)

    def is_due(self, routes: int) -> bool:
        """Past 100 routes it waits for 1% more, or writing would take most of the time."""
        return routes > self._written and routes >= _GROWTH * self._written

    def write(self, routes: list[Route], is_complete: bool) -> Path | None:
        """Returns the file that now holds these routes, if there are any."""
        if self._path is None or self._interim is None or not routes:
            return None
        held = self._held or self._file
        if not is_complete:
            both = held._replace(routes=[*dict.fromkeys(held.routes + routes)])
            write_file(self._interim, both)
            self._written = len(routes)
            return self._interim
        if held.env_digest is None and not set(held.routes) <= set(routes):
            write_file(copy := _beside(self._path, "-earlier"), held)
            click.echo(f"The routes that {self._path} held are now in {copy}.", err=True)
        write_file(self._path, self._file._replace(routes=routes))
        if self._interim != self._path:
            self._interim.unlink(missing_ok=True)
        return self._path


def _beside(path: Path, mark: str = "") -> Path:
    """A name that is free, such as routes-1.npz."""
    names = (path.with_stem(f"{path.stem}{mark}-{n}") for n in itertools.count(1))
    return next(name for name in names if not name.exists())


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
        from gym_resetting.backtrack.film import write_film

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
        from gym_resetting.backtrack.film import check_film_path

        check_film_path(video)
    return held
