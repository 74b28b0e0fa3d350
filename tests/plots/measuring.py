"""What makes a drawn figure hard to read."""

import itertools

from matplotlib.text import Text


def boxes(ax):
    """The box of each piece of text that is drawn, of the legend and of the colour bar."""
    found, texts = {}, [each for each in ax.get_children() if isinstance(each, Text)]
    for part in [ax, *ax.child_axes]:
        found[f"frame {id(part)}"] = part.bbox
        for axis in (part.xaxis, part.yaxis):
            ticks = [label for tick in axis._update_ticks() for label in (tick.label1, tick.label2)]
            texts += [axis.label, axis.offsetText, *ticks]
    for text in texts:
        if text.get_visible() and text.get_text():
            # A text's box has room for descenders, into which a neighbour may reach.
            found[f"{text.get_text()!r} {id(text)}"] = text.get_window_extent().expanded(1, 0.8)
    if ax.get_legend():
        found[f"legend {id(ax)}"] = ax.get_legend().get_window_extent()
    return found


def faults(figure, smallest=(1.4, 1.2)):
    """Whatever overlaps or is cut off, and panels with less room than `smallest`, in inches."""
    figure.draw_without_rendering()
    found = {name: box for ax in figure.axes for name, box in boxes(ax).items()}
    pairs = itertools.combinations(found.items(), 2)
    yield from (f"{a} overlaps {b}" for (a, one), (b, other) in pairs if one.fully_overlaps(other))
    for name, box in found.items():
        if figure.bbox.padded(0.5).count_contains(box.corners()) < 4:
            yield f"{name} is cut off"
    for ax in figure.axes:
        size = ax.get_position(original=ax.get_aspect() != "auto").size * figure.get_size_inches()
        if (size < smallest).any():
            yield f"a panel is {size.round(2)} inches"
        for bar in ax.child_axes:
            if abs(bar.bbox.intervaly - ax.bbox.intervaly).max() > 0.5:
                yield "a colour bar is not as tall as its map"
