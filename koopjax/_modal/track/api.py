"""The entry point `track`: each mode's frequency and damping over sliding spans of a record."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Bool, Int

from ..._errors import InputError, check_between, refusing_unknown_options
from ..._io.coerce import as_record
from ..._io.record import Record
from ..._noise.sigma import resolve_sigma
from ..._progress import stage
from ..._results.base import origin
from ..._results.track import USUAL_LIMIT, Event, EventKind, Track
from ..._runtime.memory import reporting_exhaustion
from ..._runtime.threads import single_threaded_blas
from ..._storage.codec import plain
from ..options import band_in_hertz
from ..phasors import in_polar_form, rotation_warnings
from ..stamps import on_even_grid
from . import forcing, tones
from .identity import follow_modes
from .judging import NOT_SEEN, Reading, events_of_mode, read_pole
from .series import MIN_CYCLES, MIN_SPAN_ROWS, BandSeries, band_series, channel_scales, on_clock, plan_bands
from .spans import Pole, choose_horizon, fit_spans

_Item = TypeVar("_Item")

_STEPS_PER_SPAN = 18  # The default, which is a step of 10 s for a span of 3 minutes.
_MOTION_LAGS_PER_SPAN = 30  # A channel's usual motion is its change over a span divided by this.
_MAX_SPANS = 200_000  # Three weeks at the default step. More would take hours, and is likelier a slip.
_MAX_CHANNELS = 2_000  # The components come from a matrix of channels × channels.


@dataclass(frozen=True, eq=False)
class _Spans:
    """The spans of a record.

    Attributes:
        rows: The number of ticks of the record's clock in each.
        step: The number of ticks from one to the next.
        stops: The tick after the last of each.
    """

    rows: int
    step: int
    stops: Int[np.ndarray, " spans"]

    @property
    def per_length(self) -> float:
        """The number of spans that start within the length of one."""
        return self.rows / self.step


@dataclass(frozen=True, eq=False)
class _BandResult:
    """What one band shows.

    Attributes:
        modes: For each mode, its reading in every span.
        forced: The forced oscillations.
        fitted: Whether each span had enough unbroken rows.
    """

    modes: list[list[Reading]]
    forced: list[Event]
    fitted: Bool[np.ndarray, " spans"]


@refusing_unknown_options
@reporting_exhaustion()
@single_threaded_blas()
def track(
    values: Any,
    dt: float | None = None,
    span: float = 180,
    step: float | None = None,
    band: Any = None,
    min_damping: float | None = None,
    *,
    level: float = 0.95,
) -> Track:
    """Follow each mode's frequency and damping through a long record, with intervals: a mode meter.

    Every span gets a model of a linear system under random loads and sensor noise. Forced oscillations are
    fitted beside it, and are listed as events, not as modes.

    Args:
        values: Time × channel, a DataFrame or a `Record`.
        dt: Seconds between rows. A DataFrame or a `Record` may bring its own.
        span: The seconds of record behind each estimate.
        step: The seconds from one span to the next. The default is span / 18. The last span ends with the
            record.
        band: The frequencies to search, as (low, high) or "LOW:HIGH" in Hz. The default is all up to 2.5 Hz,
            and any clear peak above.
        min_damping: The damping ratio to judge each mode against, such as 0.03 for 3%. Without it there are
            no verdicts, and events of low damping refer to 3%.
        level: The probability that an interval holds the true value.

    Returns:
        Arrays of time × mode, with the modes in order of frequency and NaN where one is not seen, and the
        events.

    Example:
        >>> import numpy as np, koopjax
        >>> from scipy.signal import lfilter
        >>> pole = np.exp(2 * np.pi * 0.5 * (1j - 0.08) / 30)  # 0.5 Hz with 8% damping, at 30 rows a second
        >>> loads, noise = np.random.default_rng(0).standard_normal((2, 18_000))
        >>> meter = koopjax.track(lfilter([1], [1, -pole], loads).real + noise, 1 / 30)
        >>> print(meter.damping.shape, meter.time[0], meter.frequency.mean().round(1), meter.events)
        (43, 1) 180.0 0.5 ()
    """
    level = check_between("level", level, 0, 1)
    span = check_between("span, in seconds,", span, 0)
    step = span / _STEPS_PER_SPAN if step is None else check_between("step, in seconds,", step, 0)
    if min_damping is not None:
        min_damping = check_between("min_damping, a ratio such as 0.03 for 3%,", min_damping, -1, 1)
    record = as_record(values, dt)
    dt = _checked_time_step(record)
    band = band_in_hertz(band, dt)
    low, high = band or (0.0, 0.5 / dt)

    with stage("preparing the record"):
        prepared, warnings = _without_rotation(on_even_grid(record))
        timeline = on_clock(prepared)
        spans = _lay_spans(timeline.length, dt, span, step)
        if high * span < MIN_CYCLES:
            raise InputError(
                f"A span of {span:g} s holds fewer than {MIN_CYCLES} cycles of anything below {high:g} Hz. "
                "Lengthen the span, or raise the band."
            )
        bands = plan_bands(timeline, dt, spans.rows, low * dt, high * dt if high < 0.5 / dt else 0.5)
        every_series = [band_series(timeline, each, spans.rows) for each in bands]
        del timeline
    limit = USUAL_LIMIT if min_damping is None else min_damping
    results = [_track_band(prepared, each, spans, level, limit) for each in every_series if each is not None]
    fitted = np.any([result.fitted for result in results], axis=0)
    if not fitted.any():
        raise InputError(
            f"No span of {span:g} s can be fitted: each needs half of its rows, in unbroken stretches of a "
            "few seconds that hold more than straight lines and steps. Choose other channels, another window "
            "or a shorter span."
        )

    time = record.time[0] + spans.stops * dt
    modes = [readings for result in results for readings in result.modes]
    modes.sort(key=lambda readings: np.nanmedian([reading.frequency for reading in readings]))
    events = [event for result in results for event in result.forced]
    for mode, readings in enumerate(modes):
        events += events_of_mode(mode, readings, time, spans.per_length)
    notes = []
    if record.inputs:
        notes.append("The control inputs were left out, so their effect counts among the loads.")
    return Track(
        **origin(prepared if prepared.channels != record.channels else record),
        **_arrays(modes, len(time), with_verdicts=min_damping is not None),
        settings=plain(
            {"dt": dt, "span": span, "step": step, "band": band, "min_damping": min_damping, "level": level}
        ),
        notes=tuple(notes),
        warnings=warnings,
        time=time,
        fitted=fitted,
        events=tuple(sorted(events, key=lambda event: (event.start, event.frequency))),
        span=spans.rows * dt,
        step=spans.step * dt,
        band=(bands[0].low / dt, bands[-1].high / dt),
        level=level,
        min_damping=min_damping,
    )


def _checked_time_step(record: Record) -> float:
    """Return the record's time step, or refuse a record in which nothing can be tracked."""
    if record.dt is None:
        raise InputError("Frequencies need the time between rows. Give dt in seconds (--dt).")
    if len(record.channels) > _MAX_CHANNELS:
        raise InputError(
            f"track takes up to {_MAX_CHANNELS:,} channels, not {len(record.channels):,}. Choose some of "
            "them, or transpose the array if its channels are in rows."
        )
    if len(record.values) - len(record.starts) < MIN_SPAN_ROWS - 1:
        raise InputError(
            f"track needs at least {MIN_SPAN_ROWS} unbroken rows, and this record has "
            f"{len(record.values) - len(record.starts) + 1}. For a short record, use modes."
        )
    if not np.ptp(record.values[:, : len(record.channels) - record.inputs], axis=0).any():
        raise InputError("Every channel is constant, so there is nothing to fit. Choose another window.")
    return record.dt


def _without_rotation(record: Record) -> tuple[Record, tuple[str, ...]]:
    """Return the record with any named phasors that turn in polar form, and a warning about unnamed ones."""
    if not rotation_warnings(record):
        return record, ()
    polar = in_polar_form(record, resolve_sigma(record, 1.0))[0]
    return polar, rotation_warnings(polar)


def _lay_spans(length: int, dt: float, span: float, step: float) -> _Spans:
    """Return the spans of a clock with `length` ticks. The last ends with it, as the end matters most."""
    if span / dt >= length + 0.5:
        # Rounded down to three digits, so that the span that is named does fit.
        unit = 10.0 ** (math.floor(math.log10(length * dt)) - 2)
        longest = math.floor(length * dt / unit + 1e-6) * unit
        raise InputError(
            f"The record lasts {length * dt:.6g} s, which is less than one span of {span:g} s. A span of "
            f"{longest:g} s or less would fit (--span {longest:g}), and one of about {longest / 3:.2g} s "
            "would show changes. For one estimate from the whole record, use modes."
        )
    rows = round(span / dt)
    if rows < MIN_SPAN_ROWS:
        raise InputError(
            f"A span of {span:g} s holds only {rows} rows, and a fit needs {MIN_SPAN_ROWS}. Give a span of "
            f"at least {MIN_SPAN_ROWS * dt:.4g} s."
        )
    step_rows = max(round(min(step / dt, length)), 1)
    stops = np.arange(length, rows - 1, -step_rows)[::-1]
    if len(stops) > _MAX_SPANS:
        raise InputError(
            f"A step of {step:g} s makes {len(stops):,} spans, and track takes up to {_MAX_SPANS:,}. "
            "Lengthen the step."
        )
    return _Spans(rows, step_rows, stops)


def _with_progress(items: Iterable[_Item], label: str, total: int, remedy: str = "") -> Iterator[_Item]:
    with stage(label, total, remedy=remedy) as advance:
        for done, item in enumerate(items, 1):
            yield item
            advance(done)


def _fit_beside(
    series: BandSeries, forcings: Sequence[forcing.Forcing], ranges: Int[np.ndarray, "spans 2"], label: str
) -> list[list[Pole] | None]:
    """Return the poles of each span, with these forcings fitted beside them."""
    timeline = forcing.without_switching(series.components, forcings, ranges[0, 1] - ranges[0, 0])
    fits = fit_spans(timeline, ranges, series.angular_range, partial(forcing.waveforms, forcings))
    return list(_with_progress(fits, label, len(ranges), remedy="a longer --step"))


def _refit(
    series: BandSeries,
    forcings: Sequence[forcing.Forcing],
    earlier_forcings: Sequence[forcing.Forcing],
    earlier_poles: list[list[Pole] | None],
    ranges: Int[np.ndarray, "spans 2"],
) -> list[list[Pole] | None]:
    """Return the poles of each span, fitted again wherever the forcings differ from the earlier ones."""
    is_affected = np.zeros(len(ranges), bool)
    for each in set(forcings).symmetric_difference(earlier_forcings):
        is_affected |= (ranges[:, 0] < each.stop) & (ranges[:, 1] > each.first)
    by_span = list(earlier_poles)
    if len(affected := np.flatnonzero(is_affected)):
        refitted = _fit_beside(series, forcings, ranges[affected], "fitting the forced spans again")
        for span, poles in zip(affected.tolist(), refitted, strict=True):
            if poles is not None:
                by_span[span] = [replace(pole, span=span) for pole in poles]
    return by_span


def _poles_and_forcings(
    series: BandSeries, ranges: Int[np.ndarray, "spans 2"]
) -> tuple[list[list[Pole] | None], list[forcing.Forcing]]:
    """Return the poles of each span, or None where it has too few rows, and the forced oscillations."""
    components = series.components
    span_rows = int(ranges[0, 1] - ranges[0, 0])
    windows = tones.scan_windows(components.length, span_rows)
    sightings = tones.find_sightings(
        components,
        _with_progress(windows, "searching for forced oscillations", len(windows)),
        choose_horizon(components, span_rows),
        series.angular_range,
    )
    found = tones.join_sightings(sightings, span_rows, components.length)
    checked = (forcing.examine_tone(components, tone, span_rows) for tone in found)
    evident = forcing.distinct([each for each in checked if each is not None])
    by_span = _fit_beside(series, evident, ranges, "fitting the spans")

    runs = forcing.sharp_runs([pole for poles in by_span for pole in poles or ()], ranges)
    examined = _with_progress(runs, "examining poorly damped oscillations", len(runs))
    hidden = [each for run in examined for each in forcing.examine_run(components, run, ranges)]
    forcings = forcing.distinct([*evident, *hidden])
    refitted = _refit(series, forcings, evident, by_span, ranges)
    # A sinusoid that leaves its sharp pole behind was a chance fit to a poorly damped mode.
    confirmed = [each for each in hidden if forcing.explains_its_pole(each, refitted, ranges)]
    if len(confirmed) < len(hidden):
        forcings = forcing.distinct([*evident, *confirmed])
        refitted = _refit(series, forcings, evident, by_span, ranges)
    return refitted, forcings


def _track_band(record: Record, series: BandSeries, spans: _Spans, level: float, limit: float) -> _BandResult:
    """Find one band's forced oscillations, fit its spans, and follow its modes through them."""
    assert record.dt is not None
    ranges = series.rows_within(spans.stops, spans.rows)
    span_rows = spans.rows // series.band.step
    by_span, forcings = _poles_and_forcings(series, ranges)
    fitted = np.array([poles is not None for poles in by_span])
    poles = [pole for own in by_span for pole in own or ()]
    poles, biased = forcing.separate(series.components, poles, forcings, ranges)
    modes = follow_modes(poles, np.flatnonzero(fitted).tolist(), spans.per_length)
    seen: dict[int, list[Pole]] = defaultdict(list)
    for mode in modes:
        for index, pole in mode.items():
            seen[index].append(pole)
    row_seconds = record.dt * series.band.step
    readings = [
        [
            read_pole(mode[k], seen[k], mode[k] in biased, row_seconds, level, limit)
            if k in mode
            else NOT_SEEN
            for k in range(len(ranges))
        ]
        for mode in modes
    ]
    return _BandResult(
        readings, _forced_events(record, series, forcing.episodes(forcings), span_rows), fitted
    )


def _forced_events(
    record: Record, series: BandSeries, forcings: Sequence[forcing.Forcing], span_rows: int
) -> list[Event]:
    """Return an event for each forcing, with its amplitude in the channel where it stands out most."""
    assert record.dt is not None
    if not forcings:
        return []
    channels = series.channels
    scales = channel_scales(record)
    lag = next(lag for lag in (max(span_rows // _MOTION_LAGS_PER_SPAN, 1), 1) if channels.linked(lag).any())
    changes = np.abs(channels.values[lag:] - channels.values[:-lag])[channels.linked(lag)]
    # The median ignores an event. The mean stands in for it in a channel that mostly rests on one value.
    usual_motion = np.maximum(np.median(changes, axis=0), changes.mean(axis=0) / 10)
    events = []
    for each in forcings:
        amplitudes = np.abs(forcing.phasors(each, channels)) / series.gain(each.strongest.frequency)
        relative = amplitudes / np.where(usual_motion > 0, usual_motion, np.inf)
        channel = int(relative.argmax())
        events.append(
            Event(
                kind=str(EventKind.FORCED),
                start=float(record.time[0] + series.position(each.first) * record.dt),
                end=float(record.time[0] + series.position(each.stop - 1) * record.dt),
                frequency=each.frequency / (2 * np.pi * series.band.step * record.dt),
                amplitude=float(amplitudes[channel] * scales[channel]),
                relative_amplitude=float(relative[channel]),
                channel=record.channels[channel],
            )
        )
    return events


def _arrays(modes: Sequence[Sequence[Reading]], count: int, with_verdicts: bool) -> dict[str, Any]:
    """Return the fields of the result that are time × mode."""

    def gathered(name: str, kind: type = float) -> np.ndarray:
        columns = [[getattr(reading, name) for reading in readings] for readings in modes]
        return np.array(columns, kind).reshape(len(modes), count).T.copy()

    def interval(name: str) -> np.ndarray:
        return gathered(name)[..., None] + gathered(f"{name}_half_width")[..., None] * [-1, 1]

    return {
        "frequency": gathered("frequency"),
        "frequency_interval": interval("frequency").clip(min=0),
        "damping": gathered("damping"),
        "damping_interval": interval("damping").clip(-1, 1),
        "recent_damping": np.where(
            gathered("lowest_damping") < gathered("damping"), gathered("lowest_damping"), np.nan
        ),
        "flags": gathered("flag", str),
        "verdicts": gathered("verdict", str) if with_verdicts else np.full((count, len(modes)), ""),
    }
