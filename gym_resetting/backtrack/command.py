"""What the `search` command does with its arguments."""

import bisect
import contextlib
import json
import sys
from pathlib import Path
from typing import Any

import click

from gym_resetting._interrupts import acknowledge, signals_as_interrupts
from gym_resetting.backtrack.levels import SearchReport, search_levels
from gym_resetting.backtrack.routes.output import RoutesOutput, check_outputs
from gym_resetting.interop.naming import as_env, factory_for, resolved_function
from gym_resetting.interop.success import checked_success


def run_search(
    env: str,
    env_kwargs: dict[str, Any],
    wrappers: tuple[str, ...],
    out: Path | None,
    video: Path | None,
    as_json: bool,
    **options: Any,
) -> int:
    """Search, print and write the files. Returns the exit code."""
    held, interrupt, is_complete, found = check_outputs(out, video), None, False, 0
    report = SearchReport(checked_success(options.pop("success")), aim=options["aim"])
    with contextlib.redirect_stdout(sys.stderr):  # The env may print, and stdout may be JSON.
        factory = factory_for(env, env_kwargs, wrappers)
        if options["heuristic"] is not None:
            options["heuristic"] = resolved_function("--heuristic", options["heuristic"])
        output = RoutesOutput(out, held, factory.description)
        findings = search_levels(factory, success=report.success, **options)
        try:
            with contextlib.closing(findings):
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

        earned = {each.route: each.earned or 0 for each in report.findings}
        route = max(report.routes, key=lambda each: report.is_for_score and earned[each])
        with contextlib.redirect_stdout(sys.stderr):
            shown = write_film(lambda more: as_env(env, env_kwargs | more, wrappers), route, video)
        click.echo(f"Wrote {video}: the route for seed {route.seed}, {shown}", err=as_json)
    return 0 if report.routes else 1
