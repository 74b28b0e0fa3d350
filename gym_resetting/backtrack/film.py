"""A GIF or an MP4 of a route. An env that draws nothing is shown by its text or observation."""

import contextlib
import functools
import io
import itertools
import tempfile
import textwrap
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib import colormaps, font_manager
from PIL import Image, ImageDraw, ImageFont

from gym_resetting import _checks
from gym_resetting._events import warn
from gym_resetting._files import write_atomically
from gym_resetting.backtrack.routes.route import Route

_SIDE = 480
_MOST_LINES, _MOST_COLUMNS = 60, 100


def from_array(array: np.ndarray) -> Image.Image | None:
    """A picture as it is, and a grid or a stack of planes with a colour for each kind of cell."""
    if array.ndim not in (2, 3) or array.dtype.kind not in "biuf" or sorted(array.shape)[-2] < 2:
        return None
    if array.ndim == 3 and array.shape[2] in (3, 4) and array.max() > 16:
        pixels = array[..., :3].clip(0, 255)
    elif array.dtype.kind == "f" and (array % 1).any():
        grey = array if array.ndim == 2 else array.mean(axis=int(np.argmin(array.shape)))
        pixels = 255 * colormaps["viridis"]((grey - grey.min()) / (np.ptp(grey) or 1))[..., :3]
    else:
        planes = array[None] if array.ndim == 2 else np.moveaxis(array, _planes_axis(array), 0)
        kinds = sum(plane.astype(int) * 2 ** (at % 16) for at, plane in enumerate(planes))
        colours = np.array(colormaps["tab20"](np.r_[0:20:2, 1:19:2]))[:, :3]
        colours[1] = 0.9  # The first kind is most often a floor or a wall.
        pixels = np.where(np.asarray(kinds)[..., None] == 0, 40, 255 * colours[kinds % 19])
    picture = Image.fromarray(pixels.astype(np.uint8))
    scale = _SIDE / max(picture.size)
    size = max(round(picture.width * scale), 1), max(round(picture.height * scale), 1)
    return picture.resize(size, Image.Resampling.NEAREST if scale > 1 else Image.Resampling.LANCZOS)


def _planes_axis(array: np.ndarray) -> int:
    first, middle, last = array.shape
    return 2 if first == middle or (middle != last and last < first) else 0


def from_text(text: str) -> Image.Image:
    """Terminal colours often mark the agent, so such text is drawn on a coloured ground."""
    font, rows = mono_font(20), text.strip("\n").splitlines()[:_MOST_LINES] or [""]
    width, height = font.getlength("M"), 26
    picture = Image.new(
        "RGB", (int(width * (_MOST_COLUMNS + 2)), height * (len(rows) + 1)), "white"
    )
    draw, widest = ImageDraw.Draw(picture), 0
    for row, line in enumerate(rows):
        first, *coloured = line.split("\x1b[")
        pieces = [("0", "m", first), *(piece.partition("m") for piece in coloured)]
        cells = [(mark, code.endswith(tuple("1234567"))) for code, _, run in pieces for mark in run]
        for column, (mark, stands_out) in enumerate(itertools.islice(cells, _MOST_COLUMNS), 1):
            x, y, widest = width * column, height * (row + 0.5), max(widest, column)
            if stands_out:
                draw.rectangle((x, y, x + width, y + height), "#E69F00")
            draw.text((x, y), mark, "black", font)
    return picture.crop((0, 0, int(width * (widest + 2)), picture.height))


@functools.cache
def mono_font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(font_manager.findfont("DejaVu Sans Mono"), size)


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
