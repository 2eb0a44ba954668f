"""Figures drawn as PNG, without touching pyplot's global state."""

import io
import warnings
from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from spsa_torch.reporting.figures import Figure, HeatMap, Lines, Series

# Okabe and Ito's colours, which stay apart for the colour-blind.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#999999", "#000000"]
_STYLES: dict[str, dict] = {
    "line": {"linewidth": 1.8},
    "steps": {"linewidth": 1.8, "drawstyle": "steps-mid"},
    "points": {"linestyle": "none", "marker": "o", "markersize": 4.5},
    "reference": {"linewidth": 1.2, "linestyle": "--", "zorder": 3},
}


def draw(figure: Figure) -> bytes:
    # Labels may be a user's text: it is not mathematics, and a glyph that the font lacks is no error.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        canvas = Canvas(figsize=(5.4, 3.6), dpi=140)
        canvas.subplots_adjust(left=0.135, right=0.96, bottom=0.14, top=0.91)
        axes = canvas.add_subplot(xlabel=figure.x_label, ylabel=figure.y_label)
        axes.set_title(figure.title, loc="left", fontsize=10, fontweight="bold")
        if isinstance(figure, HeatMap):
            _heat_map(canvas, axes, figure)
        else:
            _lines(axes, figure)
        image = io.BytesIO()
        FigureCanvasAgg(canvas).print_png(image, metadata={"Software": None})
    return image.getvalue()


def _lines(axes: Axes, figure: Lines) -> None:
    for series, colour in zip(figure.series, _colours(figure.series), strict=True):
        style = _STYLES["points" if len(series.x) == 1 else series.style]
        axes.plot(series.x, series.y, label=series.label, color=colour, **style)
        if series.band is not None:
            axes.fill_between(series.x, *series.band, color=colour, alpha=0.2, linewidth=0)
    for logarithmic, axis, set_scale, set_limits in (
        (figure.log_x, axes.xaxis, axes.set_xscale, axes.set_xlim),
        (figure.log_y, axes.yaxis, axes.set_yscale, axes.set_ylim),
    ):
        if logarithmic:
            set_scale("log")
            low, high = axis.get_view_interval()
            if high < 1.02 * low:  # a flat curve, whose last digits would fill the picture
                low, high = set_limits(low / 1.02, high * 1.02)
            if high < 30 * low:  # too few powers of ten to read the axis by
                axis.set_major_locator(MaxNLocator(5) if high < 5 * low else LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: _short(value)))
            axis.set_minor_formatter(NullFormatter())
    if figure.x_ticks is not None:
        names = [name if len(name) <= 10 else name[:9] + "…" for name in figure.x_ticks]
        axes.xaxis.set_major_locator(MaxNLocator(12 if max(map(len, names)) <= 4 else 6, integer=True))
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda x, _: names[int(x)] if x in range(len(names)) else "")
        )
    elif not figure.log_x and all(
        not len(s.x) or np.issubdtype(np.asarray(s.x).dtype, np.integer) for s in figure.series
    ):
        axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    if len(figure.series) > 1:
        axes.legend(framealpha=0.8, edgecolor="none", fontsize=8, ncols=1 + len(figure.series) // 6)


def _colours(lines: Sequence[Series]) -> list[str]:
    """A lone reference is black. As many references as curves take those curves' colours, in order."""
    references = [series.style == "reference" for series in lines]
    paired = 2 * sum(references) == len(lines)
    numbers = [references[:k].count(references[k]) if paired else k for k in range(len(lines))]
    return [
        "#222222" if reference and sum(references) == 1 else _COLOURS[number % len(_COLOURS)]
        for number, reference in zip(numbers, references, strict=True)
    ]


def _heat_map(canvas: Canvas, axes: Axes, figure: HeatMap) -> None:
    image = axes.imshow(
        figure.values, origin="lower", aspect="auto", interpolation="nearest", extent=figure.extent
    )
    names = figure.categories
    if names is not None:
        image.set_cmap(ListedColormap([_COLOURS[k % len(_COLOURS)] for k in range(len(names))]))
        image.set_clim(-0.5, len(names) - 0.5)
    bar = canvas.colorbar(image, ax=axes, label=figure.value_label)
    if names is not None:
        bar.set_ticks(range(len(names)), labels=[name[:12] for name in names], rotation=90, va="center")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(
            MaxNLocator(integer=True) if figure.extent is None else MaxNLocator(8, integer=True)
        )


def _short(value: float) -> str:
    if 1e-3 <= value < 1e4:
        return f"{value:g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    mantissa = f"{float(mantissa):g}"
    power = "10" + str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
    return power if mantissa == "1" else f"{mantissa}·{power}"
