"""Run all parts, or those that are named: `python -m benchmarks.calls [tabular deep ...]`."""

import importlib
import sys

from benchmarks.timing import use_one_core

use_one_core()

from benchmarks.results import keep  # noqa: E402

# Each table of the manual is known by its headings.
PARTS = {
    "tabular": "Tabular learning",
    "deep": "Deep learning",
    "analysis": "Analysis or sweep",
    "others": "Other call",
    "commands": "Command",
}


def duration(seconds):
    scale, unit = next((x for x in ((1, "s"), (1e-3, "ms")) if seconds >= x[0]), (1e-6, "µs"))
    return f"{figure(seconds / scale)} {unit}"


def figure(number):
    return f"{float(f'{number:.3g}'):,g}"


def row(heading, timing):
    ratio = timing.other_seconds / timing.seconds
    return {
        heading: timing.call,
        "Time": duration(timing.seconds),
        "Beside": timing.beside,
        "Its time": duration(timing.other_seconds),
        "Ours": f"{figure(ratio)} times as fast"
        if ratio >= 1
        else f"{figure(1 / ratio)} times as long",
    }


def main(parts):
    for part in parts or PARTS:
        timings = importlib.import_module(f"benchmarks.calls.{part}").timings()
        keep(f"calls-{part}", [row(PARTS[part], timing) for timing in timings])


if __name__ == "__main__":
    main(sys.argv[1:])
