"""A GIF or an MP4 of a route. An env that draws nothing is shown by its text or observation."""

import contextlib
import io
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from PIL import Image, ImageDraw

from gym_resetting import _checks
from gym_resetting._events import warn
from gym_resetting._files import write_atomically
from gym_resetting.plots.pictures import from_array, from_text, mono_font
from gym_resetting.routes.route import Route

_CAPTION, _MOST_FRAMES = 32, 400
_SECONDS, _SLOWEST, _FASTEST = 8, 4, 25  # A film's length, if frames a second within these allow.


def check_film_path(path: Path) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise ValueError(f"video must name a .gif or an .mp4 file, got {path}")
    if path.suffix.lower() == ".mp4":
        _checks.optional_module("imageio_ffmpeg", "render")


def write_film(make: Callable[[dict[str, Any]], gym.Env], route: Route, path: Path) -> str:
    """`make` takes further arguments for the env. Returns what the film shows, in words."""
    env, look, shown = _camera(make, route)
    with contextlib.closing(env):
        pictures = list(_pictures(env, look, route))
    size = tuple(-2 * (-max(picture.size[axis] for _, picture in pictures) // 2) for axis in (0, 1))
    frames = [_framed(picture, size, f"step {at} of {len(route)}") for at, picture in pictures]
    rate = min(max(round(len(frames) / _SECONDS), _SLOWEST), _FASTEST)
    frames += frames[-1:] * rate  # It rests on the success for a second.
    write_atomically(path, (_gif if path.suffix.lower() == ".gif" else _mp4)(frames, rate))
    return shown


def _camera(
    make: Callable[[dict[str, Any]], gym.Env], route: Route
) -> tuple[gym.Env, Callable[[gym.Env, Any], Image.Image], str]:
    with contextlib.closing(make({})) as plain:
        failure, modes = "", plain.metadata.get("render_modes")
    for mode in ("rgb_array", "ansi"):
        if modes and mode not in modes:
            continue
        env = _made(make, mode)
        try:
            _rendered(env, env.reset(seed=route.seed, options=route.options)[0])
        except Exception as error:
            if not (failure or isinstance(error, NotImplementedError)):
                fix = "; try MUJOCO_GL=egl or osmesa" * ("OpenGL" in str(error))
                failure = f" (its {mode} mode says: {error!s:.200}{fix})"
        else:  # A route is for a fresh env.
            return _made(make, mode), _rendered, f"as the env draws it{failure}"
        finally:
            with contextlib.suppress(Exception):
                env.close()
    return make({}), _observed, f"by its observations, since the env draws no picture{failure}"


def _made(make: Callable[[dict[str, Any]], gym.Env], mode: str) -> gym.Env:
    try:
        return make({"render_mode": mode})
    except Exception:  # It may take no such argument, and draw all the same.
        env = make({})
        env.unwrapped.render_mode = mode
        return env


def _pictures(
    env: gym.Env, look: Callable[[gym.Env, Any], Image.Image], route: Route
) -> Iterator[tuple[int, Image.Image]]:
    every = 1 + len(route) // _MOST_FRAMES
    yield 0, look(env, env.reset(seed=route.seed, options=route.options)[0])
    for taken, action in enumerate(route.actions, 1):
        observation, _, terminated, truncated, _ = env.step(action)
        if (len(route) - taken) % every == 0:
            yield taken, look(env, observation)
        if (terminated or truncated) and taken < len(route):
            warn(f"the video ends at step {taken}, since drawing this env changes what it does.")
            return


def _rendered(env: gym.Env, _observation: Any) -> Image.Image:
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        drawn: Any = env.render()
    if isinstance(drawn, np.ndarray) and (picture := from_array(drawn)):
        return picture
    if text := drawn if isinstance(drawn, str) else printed.getvalue():
        return from_text(text)
    raise NotImplementedError


def _observed(_env: gym.Env, observation: Any) -> Image.Image:
    parts = observation.values() if isinstance(observation, dict) else [observation]
    pictures = (from_array(part) for part in parts if isinstance(part, np.ndarray))
    with np.printoptions(precision=2, suppress=True, linewidth=40):
        return next(filter(None, pictures), None) or from_text(textwrap.fill(str(observation), 40))


def _framed(picture: Image.Image, size: tuple[int, ...], caption: str) -> Image.Image:
    frame = Image.new("RGB", (max(size[0], 200), size[1] + _CAPTION), "white")
    frame.paste(picture)
    ImageDraw.Draw(frame).text((8, size[1] + 7), caption, "black", mono_font(15))
    return frame


def _gif(frames: list[Image.Image], rate: int) -> bytes:
    content = io.BytesIO()
    frames[0].save(
        content, "GIF", save_all=True, append_images=frames[1:], duration=1000 // rate, loop=0
    )
    return content.getvalue()


def _mp4(frames: list[Image.Image], rate: int) -> bytes:
    ffmpeg = _checks.optional_module("imageio_ffmpeg", "render")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "route.mp4")
        writer = ffmpeg.write_frames(str(path), frames[0].size, fps=rate, macro_block_size=2)
        with contextlib.closing(writer):
            writer.send(None)
            for frame in frames:
                writer.send(frame.tobytes())
        return path.read_bytes()
