"""An oscillation's envelope, which tells a forced oscillation from a mode, and gives its start, end and peak.

The envelope is found by complex demodulation:

    z(t) = 2 · smooth(y(t) · exp(−iωt))        so that        y(t) ≈ Re(z(t) · exp(iωt))

Under random loads, a mode's z is a complex Gaussian process. Its amplitude varies by 52% of its mean, and
its phase moves no faster than the logarithm of its amplitude. After a kick, its amplitude jumps and decays.
A forcing shows itself by breaking these rules, in one of two ways:

- its phase wanders widely while its amplitude stays level;
- it swells and fades, or starts and stays, at a frequency where nothing resonates at other times.

Times count in samples of the signal, and frequencies in radians a sample.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from scipy import fft, special

from ..stochastic.timeline import Timeline, true_runs
from .isolation import ModeSignal

# The standard deviation of the Gaussian smoother, in cycles. It passes a frequency 5% away at 93% of its
# amplitude, and one 30% away at 8%.
_SMOOTHING_CYCLES = 1.2

# The background is measured this many of the smoother's bandwidths to either side, where it passes 1%.
_FLANK_BANDWIDTHS = 3.0

# The smoother is widened for a weak tone until its peak is this many times the background's amplitude, so
# that noise cannot pass for its start or end.
_CLEAR_PEAK = 8.0

# An oscillation's core runs from the first to the last time at which it has this share of its peak. From
# there it is followed outwards until it falls to the second share, or into the background.
_CORE_SHARE = 0.4
_EDGE_SHARE = 0.03
_EDGE_OVER_QUIET_QUARTILE = 3.0  # For Gaussian noise this is 1.6 times the root-mean-square amplitude.

# It starts or ends inside the record only if this many cycles lie beyond, below this share of its peak.
_MIN_QUIET_CYCLES = 2
_MAX_QUIET_SHARE = 0.2

# A rise counts as abrupt up to this many times the time that the smoother alone gives it.
_BLUR_ALLOWANCE = 1.2

# A wandering forcing's amplitude varies by at most this share of its mean, and its phase strays from a
# straight line by this many radians for each unit of that variation, and by at least the last value (tuned).
_MAX_LEVEL_VARIATION = 0.33
_MIN_PHASE_OVER_AMPLITUDE = 7.0
_MIN_PHASE_WANDER = 1.0

# A burst's core lasts at least this many cycles, unless it plainly swells. Otherwise the smoother would hide
# whether it is a kick's decay.
_MIN_BURST_CYCLES = 7
_MIN_BURST_OVER_QUIET = 6.0  # Its peak over the median amplitude at other times. Chance gives up to about 4.
_MAX_BURST_VARIATION = 0.33  # Within its core. Several humps are beats, or a mode under a spell of loads.

# The centre of a burst's energy lies at least this far through its core. That of a free decay lies at 0.35,
# and that of a symmetric burst at 0.5.
_MIN_BURST_CENTRE = 0.44

# Something resonates at a frequency if its power there is this many times that on the higher flank (tuned).
_RESONANCE_OVER_FLANK = 2.0

# Where something resonates at other times, a spell of low damping can look like a forcing. It is told by an
# amplitude that varies by more than this within its core, and whose peak is at most this many times the
# median at other times. A fall from 8% to 1% gives about 8.
_MIN_NATURAL_VARIATION = 0.15
_MAX_NATURAL_OVER_QUIET = 15.0

# An amplitude visibly decays if it falls by this many e-foldings, which leaves 74%, and its logarithm stays
# this close to a straight line, as a share of the fall. A forcing that sags and is switched off does not.
_VISIBLE_DECAY = 0.3
_MAX_DECAY_SCATTER = 0.12

# An amplitude visibly grows if it rises by this factor from each third of its course to the next.
_VISIBLE_GROWTH = 1.3

# The error of a mean slope comes from its scatter among parts that the smoother leaves about independent.
_MIN_PARTS = 4
_MAX_PARTS = 12

# A corner is sought where the amplitude is this many times the background's, with this many straight cycles
# on each side beyond the smoother's reach. It must cut the scatter about one straight line to this share.
# The smooth curve of a nonlinear damping, a parabola, keeps a quarter.
_MIN_STRAIGHT_OVER_BACKGROUND = 5.0
_MIN_STRAIGHT_CYCLES = 1.5
_BLURRED_WIDTHS = 1.0
_MAX_CORNER_SCATTER = 0.2
_CORNERS_TRIED = 60


class Course(NamedTuple):
    """When an oscillation is present.

    Attributes:
        active: The samples from its start to its end.
        core: The samples from the first to the last at which it is strong.
        peak: The sample at which it is strongest.
        starts_inside: Whether a quiet stretch comes before it.
        ends_inside: Whether one comes after it.
    """

    active: slice
    core: slice
    peak: int
    starts_inside: bool
    ends_inside: bool


@dataclass(frozen=True, eq=False)
class Envelope:
    """The complex envelope of a signal about one frequency.

    Attributes:
        signal: What was demodulated.
        carrier: The frequency.
        width: The standard deviation of the smoother.
    """

    signal: ModeSignal
    carrier: float
    width: float

    def _smooth(self, values: Inexact[np.ndarray, " time"]) -> Complex[np.ndarray, " time"]:
        reach = int(4 * self.width)
        kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / self.width) ** 2)
        size = fft.next_fast_len(len(values) + 2 * reach)
        return fft.ifft(fft.fft(values, size) * fft.fft(kernel / kernel.sum(), size))[
            reach : reach + len(values)
        ]

    @cached_property
    def _coverage(self) -> Float[np.ndarray, " time"]:
        """The share of the smoother's weight, at each time, that falls on samples that are present."""
        return self._smooth(np.append(False, self.signal.samples.linked()).astype(float)).real

    @cached_property
    def known(self) -> Bool[np.ndarray, " time"]:
        """Whether the envelope rests on enough samples. At the ends of the record it has half of them."""
        return self._coverage > min(0.4, self._coverage.max() / 2)

    def _demodulate(self, frequency: float) -> Complex[np.ndarray, " time"]:
        # Differences keep drift out where the smoother is cut short. Their gain is then undone.
        differences = np.append(0, self.signal.samples.differences()[:, 0])
        shifted = differences * np.exp(-1j * frequency * np.arange(len(differences)))
        gain = 1 - np.exp(-1j * self.carrier)
        return 2 * self._smooth(shifted) / (gain * np.maximum(self._coverage, 1e-9)) * self.known

    @cached_property
    def values(self) -> Complex[np.ndarray, " time"]:
        """z, which is 0 where it is not known."""
        return self._demodulate(self.carrier)

    @cached_property
    def amplitude(self) -> Float[np.ndarray, " time"]:
        """|z|, interpolated where it is not known."""
        time = np.arange(len(self.values))
        return np.interp(time, time[self.known], np.abs(self.values[self.known]))

    @cached_property
    def flank_amplitudes(self) -> Float[np.ndarray, "2 time"]:
        """The amplitudes of the envelopes just below and just above the carrier."""
        distance = _FLANK_BANDWIDTHS / self.width
        return np.abs([self._demodulate(self.carrier - distance), self._demodulate(self.carrier + distance)])

    def frequencies(self, span: slice) -> tuple[Float[np.ndarray, " steps"], Float[np.ndarray, " steps"]]:
        """Return the instantaneous frequency between each two samples, and the power that weighs it."""
        values = self.values[span]
        products = values[1:] * values[:-1].conj()
        return self.carrier + np.angle(products), np.abs(products) + 1e-300

    def _blur(self, low: float, high: float) -> float:
        """Return the most samples that an abrupt start takes to rise between two shares of its amplitude."""
        return float(_BLUR_ALLOWANCE * self.width * (special.ndtri(high) - special.ndtri(min(low, high))))

    @cached_property
    def course(self) -> Course:
        amplitude = self.amplitude
        count = len(amplitude)
        peak = int(amplitude.argmax())
        strong = np.flatnonzero(amplitude >= _CORE_SHARE * amplitude[peak])
        core = slice(int(strong[0]), int(strong[-1]) + 1)
        outside = np.delete(amplitude, core)
        quiet_quartile = np.quantile(outside, 0.25) if len(outside) else 0.0
        edge_level = max(_EDGE_SHARE * amplitude[peak], _EDGE_OVER_QUIET_QUARTILE * quiet_quartile)

        def quiet_samples(outwards: Float[np.ndarray, " n"]) -> int:
            """Return how many of the samples on one side of the core lie beyond the oscillation's edge."""
            beyond = outwards[np.logical_or.accumulate(outwards < edge_level)]
            is_long = len(beyond) >= _MIN_QUIET_CYCLES * self.signal.period
            if not is_long or np.median(beyond) >= _MAX_QUIET_SHARE * amplitude[peak]:
                return 0
            # An edge that is no wider than the smoother makes it is a switching, at the edge of the core.
            is_abrupt = len(outwards) - len(beyond) < self._blur(edge_level / amplitude[peak], _CORE_SHARE)
            return len(outwards) if is_abrupt else len(beyond)

        before = quiet_samples(amplitude[: core.start][::-1])
        after = quiet_samples(amplitude[core.stop :])
        return Course(slice(before, count - after), core, peak, before > 0, after > 0)

    def _variation(self, span: slice) -> float:
        """Return the amplitude's standard deviation over its mean."""
        return float(self.amplitude[span].std() / (self.amplitude[span].mean() + 1e-300))

    def decays_visibly(self) -> bool:
        """Return whether the oscillation falls steadily from its start."""
        logarithm = np.log(self.amplitude[self.course.active] + 1e-300)
        time = np.linspace(0, 1, len(logarithm))
        if len(time) < _MIN_BURST_CYCLES * self.signal.period:
            return False
        line = np.polyfit(time, logarithm, 1)
        scatter = np.std(logarithm - np.polyval(line, time))
        return bool(-line[0] > _VISIBLE_DECAY and scatter < _MAX_DECAY_SCATTER * -line[0])

    def grows_visibly(self) -> bool:
        """Return whether the oscillation rises steadily from its start to the end of the record."""
        amplitude = self.amplitude[self.course.active]
        if self.course.ends_inside or len(amplitude) < 3:
            return False
        first, second, last = (third.mean() for third in np.array_split(amplitude, 3))
        return bool(last > _VISIBLE_GROWTH * second > _VISIBLE_GROWTH**2 * first)

    def mean_exponent(self, span: slice) -> tuple[complex, Float[np.ndarray, "2 2"]]:
        """Return the mean slope of log(z · exp(iωt)) over a span, with a covariance from its scatter."""
        frequencies = self.frequencies(span)[0]
        logarithm = np.column_stack([np.log(self.amplitude[span] + 1e-300)[1:], np.cumsum(frequencies)])
        count = int(np.clip(len(logarithm) / (2 * self.width), _MIN_PARTS, _MAX_PARTS))
        centres = [part.mean() for part in np.array_split(np.arange(len(logarithm)), count)]
        means = [part.mean(axis=0) for part in np.array_split(logarithm, count)]
        slopes = np.diff(means, axis=0) / np.diff(centres)[:, None]
        # Few slopes give a vague variance, so it is raised until a normal interval is Student's.
        student = special.stdtrit(len(slopes) - 1, 0.975) / special.ndtri(0.975)
        return complex(*slopes.mean(axis=0)), np.diag(student**2 * slopes.var(axis=0, ddof=1) / len(slopes))

    def corner(self) -> tuple[slice, slice] | None:
        """Return the two straight parts of the logarithm of the amplitude, if it has one sharp corner.

        That is how a free decay looks whose damping changes. The parts leave out what the smoother blurs.
        """
        blur = round(_BLURRED_WIDTHS * self.width)
        shortest = round(_MIN_STRAIGHT_CYCLES * self.signal.period) + blur
        background = np.median(self.flank_amplitudes[:, self.known], axis=1).min()
        clear_runs = true_runs(self.known & (self.amplitude > _MIN_STRAIGHT_OVER_BACKGROUND * background))
        if not len(clear_runs):
            return None
        first, stop = clear_runs[np.diff(clear_runs).argmax()] + [blur, -blur]
        if stop - first <= 2 * shortest or not first - blur <= self.course.peak < stop + blur:
            return None
        logarithm = np.log(self.amplitude[first:stop])
        time = np.arange(len(logarithm), dtype=float)

        def scatter(*corners: int) -> float:
            ramps = [np.maximum(time - corner, 0) for corner in (0, *corners)]
            basis = np.column_stack([np.ones(len(time)), *ramps])
            return float(np.std(logarithm - basis @ np.linalg.lstsq(basis, logarithm)[0]))

        candidates = np.linspace(shortest, len(time) - shortest, _CORNERS_TRIED).astype(int)
        best = int(min(candidates, key=scatter))
        if scatter(best) > _MAX_CORNER_SCATTER * scatter():
            return None
        return slice(first, first + best - blur), slice(first + best + blur, stop)

    def is_wandering_forcing(self) -> bool:
        """Return whether the phase wanders widely while the amplitude stays level."""
        span = self.course.core
        variation = self._variation(span)
        if (
            variation > _MAX_LEVEL_VARIATION
            or span.stop - span.start < _MIN_BURST_CYCLES * self.signal.period
        ):
            return False
        # Across a gap or a disturbance any phase may jump, so only the steps within trajectories are summed.
        frequencies, weights = self.frequencies(span)
        linked = self.signal.samples.linked()[span.start : span.stop - 1]
        phase = np.cumsum((frequencies - np.average(frequencies, weights=weights)) * linked)
        time = np.linspace(0, 1, len(phase))
        wander = np.std(phase - np.polyval(np.polyfit(time, phase, 1), time))
        return bool(wander > max(_MIN_PHASE_OVER_AMPLITUDE * variation, _MIN_PHASE_WANDER))

    def _when_quiet(self) -> tuple[float, bool]:
        """Return the peak over the median amplitude at other times, and whether something resonates then."""
        quiet = self.known.copy()
        quiet[self.course.active] = False
        if not quiet.any():
            return 1.0, False
        level = np.median(self.amplitude[quiet])
        flank_level = np.median(self.flank_amplitudes[:, quiet], axis=1).max()
        contrast = self.amplitude[self.course.peak] / (level + 1e-300)
        return contrast, level**2 > _RESONANCE_OVER_FLANK * flank_level**2

    def _swells(self) -> bool:
        """Return whether the oscillation comes and goes, and rises more slowly than after a kick."""
        course = self.course
        backwards = self.amplitude[course.peak :: -1] / self.amplitude[course.peak]
        rise = np.argmax(backwards < 0.1) - np.argmax(backwards < 0.9)
        return bool(course.starts_inside and course.ends_inside and rise > self._blur(0.1, 0.9))

    def is_forced_burst(self) -> bool:
        """Return whether the oscillation comes, and goes or stays, where nothing resonates at other times."""
        core = self.course.core
        if core.stop - core.start < _MIN_BURST_CYCLES * self.signal.period and not self._swells():
            return False
        contrast, resonates = self._when_quiet()
        power = self.amplitude[core] ** 2
        centre = np.average(np.linspace(0, 1, len(power)), weights=power)
        has_shape_of_burst = centre > _MIN_BURST_CENTRE and self._variation(core) < _MAX_BURST_VARIATION
        return bool(contrast > _MIN_BURST_OVER_QUIET and has_shape_of_burst and not resonates)

    def stands_alone(self) -> bool:
        """Return whether the oscillation is absent for a part of the record, and nothing resonates then."""
        course = self.course
        return (course.starts_inside or course.ends_inside) and not self._when_quiet()[1]

    def may_be_spell_of_low_damping(self) -> bool:
        """Return whether a mode that is there all along may just have lost its damping for a while."""
        contrast, resonates = self._when_quiet()
        is_irregular = self._variation(self.course.core) > _MIN_NATURAL_VARIATION
        return bool(resonates and is_irregular and contrast < _MAX_NATURAL_OVER_QUIET)

    def waveform(self, rows: int) -> Complex[np.ndarray, " rows"]:
        """Return z(t) · exp(iωt) at the first `rows` positions of the record's own timeline."""
        time = self._sample_times(rows)
        return np.interp(time, np.arange(len(self.values)), self.values) * np.exp(1j * self.carrier * time)

    def _sample_times(self, rows: int) -> Float[np.ndarray, " rows"]:
        return (np.arange(rows) - self.signal.offset - (self.signal.step - 1) / 2) / self.signal.step

    def cleared(self) -> "Envelope":
        """Return the envelope under the least smoothing at which its peak stands clear of the background."""
        envelope = self
        while 16 * envelope.width < len(self.values):
            background = np.median(envelope.flank_amplitudes[:, envelope.known], axis=1).min()
            if envelope.amplitude.max() > _CLEAR_PEAK * background:
                break
            envelope = Envelope(self.signal, self.carrier, 2 * envelope.width)
        return envelope

    def channel_phasors(
        self, channels: Timeline, around: int | None = None
    ) -> Complex[np.ndarray, " channels"]:
        """Return the oscillation's phasor in each channel, by regression on its waveform.

        The modulus is the amplitude at the sample `around`, or else the root mean square of the envelope.
        """
        signal = self.signal
        time = self._sample_times(channels.length)
        waveform = self.waveform(channels.length)
        lag = max(round(signal.period * signal.step / 2), 1)
        weights = channels.linked(lag).astype(float)
        if around is None:
            size = np.sqrt(np.mean(self.amplitude[self.known] ** 2))
        else:
            size = self.amplitude[around]
            weights *= np.exp(-0.5 * ((time[lag:] - around) / (2 * self.width)) ** 2)
        differences = waveform[lag:] - waveform[:-lag]
        regressors = np.column_stack([differences.real, -differences.imag, np.ones(len(differences))])
        weighted = regressors.T * weights
        coefficients = np.linalg.lstsq(weighted @ regressors, weighted @ channels.differences(lag))[0]
        return (coefficients[0] + 1j * coefficients[1]) * size


def envelope_of(signal: ModeSignal, *, recentre: bool = True) -> Envelope:
    """Return the signal's envelope about its oscillation's frequency.

    With `recentre`, the carrier moves to the mean frequency of what lies near it. A fitted pole may stand for
    only one side of a wandering line.
    """
    envelope = Envelope(signal, signal.exponent.imag, _SMOOTHING_CYCLES * signal.period)
    if not recentre:
        return envelope
    frequencies, weights = envelope.frequencies(slice(None))
    return Envelope(signal, float(np.average(frequencies, weights=weights)), envelope.width)
