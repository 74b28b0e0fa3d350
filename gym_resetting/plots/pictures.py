"""Pictures of what an env shows: an image, a grid of numbers, or text."""

import functools
import itertools

import numpy as np
from matplotlib import colormaps, font_manager
from PIL import Image, ImageDraw, ImageFont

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
