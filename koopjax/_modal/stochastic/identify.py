"""From a record to its stochastic model: cut out disturbances, take out tones, and fit each band."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int
from scipy import signal

from ..._errors import check_whole
from ..._io.record import Record
from ..stretches import TooShortError
from . import bands, events, tones
from .innovations import solve
from .orders import consensus
from .pooling import Consensus
from .series import Series
from .subspace import Subspace, lag_gram
from .timeline import Decimation, Timeline, decimated, laid_out
from .tones import Removal, Tone

FEWEST_ROWS = 40
_SURVEYED = 8  # components in which disturbances, tones and peaks are sought
_MOST_COMPONENTS = 30
ROWS_A_COMPONENT = 10
_SHORTEST = 10  # rows that a stretch needs to pay for a state of its own
_MOST_STRETCHES = 60
_DITHER = 3e-4  # of the leading component's changes
_TOO_SHORT = (
    f"The stochastic model needs {FEWEST_ROWS} rows that move, in undisturbed stretches of at least "
    f"{_SHORTEST}. Widen the window, or choose the model 'ringdown'."
)


@dataclass(frozen=True, eq=False)
class BandFit:
    """The fit at one rate.

    Attributes:
        channels: All the channels, at the rows that were fitted.
        weights: What turns them into the fit's outputs.
        struck: The places on the timeline of the disturbances that showed only at this rate.
    """

    band: bands.Band
    decimation: Decimation
    channels: Float[np.ndarray, "rows channels"]
    weights: Float[np.ndarray, "channels p"]
    poles: Consensus
    subspace: Subspace
    struck: Int[np.ndarray, " events"]

    @property
    def series(self) -> Series:
        return self.subspace.series


@dataclass(frozen=True, eq=False)
class Stochastic:
    """A record's tones, and its fits by band with the leading one first.

    Attributes:
        line: The record's outputs without the disturbed rows.
        places: Where each of the record's rows lies on it.
        survey: The weights of its leading components.
        struck: The places of the disturbances.
        spikes: The number of lone outliers, which count as dropouts.
    """

    line: Timeline
    places: Int[np.ndarray, " rows"]
    survey: Float[np.ndarray, "channels k"]
    struck: Int[np.ndarray, " events"]
    spikes: int
    tones: list[Tone]
    removal: Removal
    fits: list[BandFit]

    @cached_property
    def spread(self) -> Float[np.ndarray, " channels"]:
        """Each channel's standard deviation about the trend of each stretch, or 1 where it is constant."""
        spans = self.line.spans
        squares = sum(np.sum(signal.detrend(self.line.values[span], axis=0) ** 2, axis=0) for span in spans)
        spread = np.sqrt(squares / sum(span.stop - span.start for span in spans))
        return np.where(spread > 0, spread, 1.0)


def _joined(line: Timeline, weights: np.ndarray, inputs: np.ndarray) -> Timeline:
    return Timeline(np.hstack([line.values @ weights, inputs]), line.labels)


def _predictable(series: Series) -> Float[np.ndarray, "p kept"]:
    """Orthonormal directions, less those of white noise alone, which cost parameters and tell nothing."""
    p, k, lags = series.width, series.width + len(series.inputs), 3
    gram, count = lag_gram(series, lags + 1)
    past, now = slice(lags * k), slice(lags * k, lags * k + p)
    root = np.linalg.cholesky(gram[now, now] + 1e-12 * np.trace(gram) * np.eye(p))
    crossed = np.linalg.solve(root, gram[now, past])
    shares, vectors = np.linalg.eigh(crossed @ solve(gram[past, past], crossed.T))
    kept = shares > min((np.sqrt(lags * k) + np.sqrt(p) + 1) ** 2 / count, 0.3)
    kept[-1] = True
    return np.eye(p) if kept.all() else np.linalg.qr(np.linalg.solve(root.T, vectors[:, kept]))[0]


def _worth_fitting(line: Timeline) -> list[slice]:
    """The longest stretches that move at all: a simulation is still until it is struck."""
    spans = [span for span in line.spans if span.stop - span.start >= _SHORTEST]
    motion = [np.diff(line.values[span], 2, axis=0).std() for span in spans]
    spans = [span for span, size in zip(spans, motion, strict=True) if size > 1e-3 * max(motion)]
    spans = sorted(
        sorted(spans, key=lambda span: span.start - span.stop)[:_MOST_STRETCHES], key=lambda span: span.start
    )
    if sum(span.stop - span.start for span in spans) < FEWEST_ROWS:
        raise TooShortError(_TOO_SHORT)
    return spans


def _fit_band(
    line: Timeline, inputs: np.ndarray, band: bands.Band, delays: int | None, rank: int | None
) -> BandFit:
    # A straight line is a fair stand-in for a tenth of a cycle.
    gap = max(int(0.15 / band.high), band.step // 2, 1)
    both = Timeline(np.hstack([line.values, inputs]), line.labels).bridged(gap)
    line, inputs = (
        Timeline(both.values[:, : line.values.shape[1]], both.labels),
        both.values[:, line.values.shape[1] :],
    )
    decimation, slow = decimated(line, band.step, 1 if inputs.size else band.blocks)
    if len(slow.labels) < FEWEST_ROWS:
        raise TooShortError(_TOO_SHORT)
    # Each row of a block is an input of its own, which keeps the model exact.
    driven = inputs[decimation.firsts[:, None] + np.arange(band.step)].reshape(len(slow.labels), -1)
    most = int(np.clip(len(slow.labels) // ROWS_A_COMPONENT, 2, _MOST_COMPONENTS))
    survey = slow.directions(min(most, _SURVEYED), (1, 3))
    slow, struck = events.cut(slow, events.disturbed(_joined(slow, survey, driven), driven.shape[1]))
    spans = _worth_fitting(slow.mixed(survey))
    rows = np.concatenate([np.arange(span.start, span.stop) for span in spans])
    starts = np.cumsum([0] + [span.stop - span.start for span in spans[:-1]])
    slow = Timeline(slow.values[rows], np.searchsorted(starts, np.arange(len(rows)), side="right"))
    weights = slow.directions(most, (1, 3))
    outputs = (slow.values @ weights).T
    # Without some noise the likelihood has no maximum, and would chase a simulation's last digits.
    dither = _DITHER * slow.mixed(weights[:, :1]).changes().std()
    outputs = outputs + dither * np.random.default_rng(0).standard_normal(outputs.shape)
    kept = _predictable(Series(outputs, driven[rows].T, starts))
    series = Series(kept.T @ outputs, driven[rows].T, starts)
    longest = max(span.stop - span.start for span in spans)
    past = (
        None
        if delays is None
        else int(np.clip(-(-delays // band.step), 2, min(longest // 4, 400 // series.width)))
    )
    poles, subspace = consensus(series, past, rank)
    used = Decimation(band.step, decimation.taps, decimation.firsts[rows])
    return BandFit(band, used, slow.values, weights @ kept, poles, subspace, decimation.firsts[struck])


def identify(
    record: Record,
    band: tuple[float, float],
    *,
    inputs: int = 0,
    delays: int | None = None,
    rank: int | None = None,
) -> Stochastic:
    """`band` is in cycles a row, and the last `inputs` channels drive the rest."""
    delays = delays if delays is None else check_whole("delays", delays, 1, len(record.values) - 6)
    rank = rank if rank is None else check_whole("rank", rank, 1, 200)
    whole, places = laid_out(record)
    if whole.linked().sum() < FEWEST_ROWS:
        raise TooShortError(_TOO_SHORT)
    width = whole.values.shape[1] - inputs
    line, driven = Timeline(whole.values[:, :width], whole.labels), whole.values[:, width:]
    driven = driven / np.maximum(driven.std(axis=0), 1e-300)
    survey = line.directions(_SURVEYED, (1, 4, 16))
    disturbed = events.disturbed(_joined(line, survey, driven), inputs)
    cut, struck = events.cut(line.mixed(survey), disturbed, mend=True)
    line = Timeline(line.values, cut.labels)
    if line.linked().sum() < FEWEST_ROWS:
        raise TooShortError(_TOO_SHORT)
    survey = line.directions(_SURVEYED, (1, 4, 16))
    # What a periodic input drives is no tone, and would take the input's effect out with it.
    found = [] if inputs else tones.find(line.mixed(survey))
    removal = tones.remove(line, found)
    # Many modes of many shapes need many rows, and so a higher rate where the record is short.
    wanted = ROWS_A_COMPONENT * removal.rest.moving(_MOST_COMPONENTS)
    planned = bands.plan(removal.rest.mixed(survey).bridged(2), *band, wanted)
    fits = [_fit_band(removal.rest, driven, each, delays, rank) for each in planned]
    spikes = len(events.runs(disturbed)) - len(struck)
    return Stochastic(line, places, survey, struck, spikes, found, removal, fits)
