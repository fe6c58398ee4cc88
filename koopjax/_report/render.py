"""Turning a finished figure into the bytes of its files, quickly.

Most of matplotlib's time on small panels goes to their axes, not their data. It builds five artists for every
tick, and it finds and measures the ticks again for each spine, label and title, in both passes of the layout
and once more to draw. A figure that is about to be written no longer changes, so `render` replaces each
ordinary axis by a `_FrozenAxis`, which does that work once. The figures that `koopjax.plots` returns to users
are never frozen.
"""

import io
import struct
import zlib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, Tick, XAxis
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation

# Sharp in print at the size of a journal page. `_storage.fingerprints` knows old figures by this value.
DPI = 200
_POINTS_PER_INCH = 72  # Matplotlib sizes its text and ticks in points.
# The highest of zlib's levels that uses its fast method. The others take much longer for a smaller file.
_PNG_COMPRESSION = 3
# Without dates, a redrawn figure differs only if its content does.
_METADATA: dict[str, dict[str, Any]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
# A tick within this share of the axis's length beyond its end is on that end, but for rounding.
_END_TOLERANCE = 1e-10


def _ticks_in_view(axis: Axis) -> list[tuple[int, float, str]]:
    """Return the index, the position and the label of each major tick between the limits of an axis."""
    positions = np.asarray(axis.get_majorticklocs(), float)
    labels = axis.get_major_formatter().format_ticks(positions.tolist())
    scale = axis.get_transform()
    low, high = np.sort(scale.transform(np.asarray(axis.get_view_interval(), float)))
    slack = _END_TOLERANCE * (high - low)
    scaled = scale.transform(positions)
    inside = np.flatnonzero((scaled >= low - slack) & (scaled <= high + slack))
    return [(index, positions[index], labels[index]) for index in inside.tolist()]


class _FrozenAxis(Artist):
    """The ticks and the label of a bottom or left axis, found and measured once.

    Ticks that matplotlib has already built keep their own look. The last of them is moved along the axis to
    draw all the others.
    """

    def __init__(self, axis: Axis, renderer: RendererBase) -> None:
        super().__init__()
        self.set_zorder(axis.get_zorder())
        self.set_clip_on(False)
        self._axis = axis
        self._along = 0 if isinstance(axis, XAxis) else 1
        self._ticks = _ticks_in_view(axis)
        self._label_offsets = self._measure_tick_labels(renderer)
        mark_depth = (
            axis.majorTicks[0].get_tick_padding() * DPI / _POINTS_PER_INCH if self._has_marks() else 0
        )
        # How far the ticks, their labels and, once it is placed, the axis's label reach out, in pixels.
        self.depth = float(np.max(-self._label_offsets[:, 0, 1 - self._along], initial=mark_depth))

    def _has_marks(self) -> bool:
        return bool(self._ticks) and self._axis.majorTicks[0].tick1line.get_visible()

    def _posed_tick(self, index: int, position: float, label: str) -> Tick:
        """Return the tick with this index, or the last one that exists, moved and labelled as given."""
        built = self._axis.majorTicks
        tick = built[min(index, len(built) - 1)]
        tick.update_position(position)
        tick.label1.set_text(label)
        return tick

    def _anchors(self) -> np.ndarray:
        """Return where each tick meets the panel's edge, in pixels."""
        axes = self._axis.axes
        points = np.zeros((len(self._ticks), 2))
        points[:, self._along] = [position for _, position, _ in self._ticks]
        transform = axes.get_yaxis_transform() if self._along else axes.get_xaxis_transform()
        return transform.transform(points)

    def _measure_tick_labels(self, renderer: RendererBase) -> np.ndarray:
        """Return two corners of each tick's label, in pixels from its anchor: tick × corner × (x, y)."""
        offsets = np.zeros((len(self._ticks), 2, 2))
        for offset, anchor, entry in zip(offsets, self._anchors(), self._ticks, strict=True):
            label = self._posed_tick(*entry).label1
            if label.get_visible() and label.get_text():
                offset[:] = label.get_window_extent(renderer).get_points() - anchor
        return offsets

    def place_label(self, depth: float, renderer: RendererBase) -> None:
        """Put the axis's label beyond tick labels that reach out by `depth` pixels, and measure it."""
        axes = self._axis.axes
        label = self._axis.label
        across = 1 - self._along
        inches = [0.0, 0.0]
        inches[across] = -depth / DPI - self._axis.labelpad / _POINTS_PER_INCH
        label.set_transform(
            axes.transAxes + ScaledTranslation(inches[0], inches[1], axes.figure.dpi_scale_trans)
        )
        label.set_position((0, 0.5) if self._along else (0.5, 0))
        if label.get_visible() and label.get_text():
            self.depth = axes.bbox.p0[across] - label.get_window_extent(renderer).p0[across]

    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox:
        """Return the room that the layout must leave. As usual, a label's length does not count."""
        outermost = self._axis.axes.bbox.p0.copy()
        outermost[1 - self._along] -= self.depth
        label_corners = (self._anchors()[:, None] + self._label_offsets).reshape(-1, 2)
        corners = np.vstack([label_corners, outermost, self._axis.axes.bbox.p1])
        return Bbox([corners.min(axis=0), corners.max(axis=0)])

    def draw(self, renderer: RendererBase) -> None:
        for entry in self._ticks:
            self._posed_tick(*entry).draw(renderer)
        self._axis.label.draw(renderer)


def _can_freeze(axes: Axes) -> bool:
    """Return whether a panel has only major ticks, on the bottom and the left, that no layout will move."""
    if axes.name != "rectilinear" or not axes.axison or axes.get_subplotspec() is None:
        return False
    if axes.get_adjustable() != "box" and axes.get_aspect() != "auto":
        return False
    for axis, side in ((axes.xaxis, "bottom"), (axes.yaxis, "left")):
        first_tick = axis.majorTicks[0]
        if not axis.get_visible() or axis.get_label_position() != side or first_tick.label2.get_visible():
            return False
        formatter = axis.get_major_formatter()
        formatter.set_locs(list(axis.get_majorticklocs()))
        # A factor such as 1e-6 beside the ticks may push the title up, which only a live axis can work out.
        if formatter.get_offset() or len(axis.get_minor_locator()()):
            return False
    return True


def _pin_title(axes: Axes) -> None:
    """Keep a title where it is. Given a height, matplotlib stops looking for ticks that it must clear."""
    title = axes.title
    font = title.get_fontproperties().copy()
    padding = title.get_transform()
    axes.set_title(title.get_text(), y=title.get_position()[1], fontproperties=font, color=title.get_color())
    title.set_transform(padding)


def _freeze(figure: Figure, renderer: RendererBase) -> None:
    """Freeze every axis that allows it, and align the labels of the vertical ones in each column."""
    columns: dict[object, list[_FrozenAxis]] = defaultdict(list)
    for axes in filter(_can_freeze, figure.axes):
        horizontal = _FrozenAxis(axes.xaxis, renderer)
        vertical = _FrozenAxis(axes.yaxis, renderer)
        horizontal.place_label(horizontal.depth, renderer)
        cell = axes.get_subplotspec()
        assert cell is not None
        if axes.get_ylabel():
            columns[cell.get_gridspec(), cell.colspan.start].append(vertical)
        axes.add_artist(horizontal)
        axes.add_artist(vertical)
        axes.xaxis.set_visible(False)
        axes.yaxis.set_visible(False)
        _pin_title(axes)
        # The layout would measure each of these, though none reaches beyond the ticks.
        for inner in (*axes.spines.values(), axes.patch):
            inner.set_in_layout(False)
    for column in columns.values():
        deepest = max(axis.depth for axis in column)
        for axis in column:
            axis.place_label(deepest, renderer)


def _png_chunk(name: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def _as_png(pixels: np.ndarray) -> bytes:
    """Return a PNG file of height × width × RGBA pixels, with no row filtered.

    Pillow, which matplotlib would call, tries several filters on every row and cannot be told not to. That
    takes longer than the compression, and gains nothing on figures that are mostly white.
    """
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 4 * width), np.uint8)  # Each row opens with its filter's number, 0.
    rows[:, 1:] = pixels.reshape(height, -1)
    bit_depth = 8
    colour_type = 6  # RGBA
    pixels_per_metre = round(DPI / 0.0254)
    chunks = [
        _png_chunk(b"IHDR", struct.pack(">IIBBxxx", width, height, bit_depth, colour_type)),
        _png_chunk(b"pHYs", struct.pack(">IIB", pixels_per_metre, pixels_per_metre, 1)),
        _png_chunk(b"IDAT", zlib.compress(rows.data, _PNG_COMPRESSION)),
        _png_chunk(b"IEND", b""),
    ]
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunks)


def render(figure: Figure, formats: Sequence[str]) -> dict[str, bytes]:
    """Return the content of a figure's file in each format. The figure cannot be edited afterwards."""
    figure.set_dpi(DPI)  # Text is a little wider at some resolutions than at others.
    # One canvas serves the layout and the drawing, because measurements of text are cached by renderer.
    canvas = FigureCanvasAgg(figure)
    _freeze(figure, canvas.get_renderer())
    if (engine := figure.get_layout_engine()) is not None:
        # Left in place, the engine would lay the figure out again for every format.
        engine.execute(figure)
        figure.set_layout_engine(None)
    files = {}
    for kind in formats:
        if kind == "png":
            canvas.draw()
            files[kind] = _as_png(np.asarray(canvas.buffer_rgba()))
        else:
            stream = io.BytesIO()
            figure.savefig(stream, format=kind, dpi=DPI, metadata=_METADATA[kind])
            files[kind] = stream.getvalue()
    return files
