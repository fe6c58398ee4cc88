"""A fit as a linear state-space model of its record.

With rows for vectors, x the state, u the inputs' regressors and o the observations,

    [x a step later, o] = x · [A, C] + u · [B, D] + intercept + noise

The observations are the channels less their trend, whitened, or a wide record's components. Under a nonlinear
dictionary the other features are observed too, since no linear filter of the channels could find them.
Filtered sensor noise adds states of its own, after those of the fit.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

from ..._dmd.dictionary import Dictionary, lift
from ..._dmd.model import TREND_TERMS
from ..._errors import InputError
from ..._results.fit import Fit
from ..fit.feature_noise import NoiseSources
from ..fit.windows import filter_windows, segment_lengths, typical_segment_length, window_starts

# Columns that repeat each other to this share of their size are taken as dependent. It is well above the
# rounding of their decomposition, and below the noise of any sensor.
_DEPENDENT = 1e-9
# Filtered noise is modelled as an autoregression of at most this order, and with at most this many states in
# all. More would follow a sharp filter more closely, at a cost that grows with the cube of the states.
_LONGEST_COLOUR = 6
_MOST_COLOUR_STATES = 128
# This share of white noise keeps the Yule–Walker equations well conditioned under a deep stop band.
_WHITE_SHARE = 0.01
# An unreliable eigenvalue is not believed if its mode would have grown by more than this within the record.
# Few sensors have that range, and over-correcting a weak direction for noise easily gives far more.
_MOST_DOUBTFUL_GROWTH = 1e3
# The reference covariances get this share of their mean variance in every direction, so they can be inverted.
_REFERENCE_FLOOR = 1e-7
# They also get this variance, in units of the record's own, which is what an exact record is left with.
_ROUNDING_VARIANCE = 1e-20


class Lines(NamedTuple):
    """A straight line in the row number, for each column and each group of rows.

    Attributes:
        centres: The mean row of each group.
        counts: The number of rows in each.
        levels: Groups × columns: the value at the centre.
        slopes: Groups × columns: the change in one row.
        terms: 0 if the lines are zero, 1 if they are level, and 2 if they slope.
    """

    centres: np.ndarray
    counts: np.ndarray
    levels: np.ndarray
    slopes: np.ndarray
    terms: int

    def at(
        self, rows: np.ndarray, groups: np.ndarray, columns: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the lines of these groups on these rows."""
        distance = rows - self.centres[groups]
        return self.levels[:, columns][groups] + distance[..., None] * self.slopes[:, columns][groups]

    def leverage(self, rows: np.ndarray, group: int) -> np.ndarray:
        """Return the variance of a group's line on these rows, if fitted to white noise of size 1."""
        count = max(self.counts[group], 2)
        of_slope = 12 * (rows - self.centres[group]) ** 2 / (count**3 - count)
        return (self.terms > 0) / count + (self.terms > 1) * of_slope


def _fit_lines(values: np.ndarray, rows: np.ndarray, group_starts: tuple[int, ...], terms: int) -> Lines:
    """Fit the lines by least squares. `rows` holds the rising row number of each of the values."""
    shape = (len(group_starts), values.shape[1])
    lines = Lines(np.array(group_starts, float), np.zeros(shape[0]), np.zeros(shape), np.zeros(shape), terms)
    edges = [*np.searchsorted(rows, group_starts), len(rows)]
    for group in range(len(group_starts)):
        inside = slice(edges[group], edges[group + 1])
        lines.counts[group] = len(rows[inside])
        if not terms or not lines.counts[group]:
            continue
        lines.centres[group] = rows[inside].mean()
        lines.levels[group] = values[inside].mean(axis=0)
        ramp = rows[inside] - lines.centres[group]
        if terms > 1 and len(ramp) > 1:
            lines.slopes[group] = ramp @ (values[inside] - lines.levels[group]) / (ramp @ ramp)
    return lines


class Series(NamedTuple):
    """Readings in the model's terms. The arrays of known causes may run on past the last reading.

    Attributes:
        observed: Readings × observations.
        inputs: Rows × the inputs' regressors.
        drive: Rows × (states + observations): what the inputs and the intercept add.
        starts: The first row of each segment.
        first_states: Segments × states: the state as each segment's first window shows it.
    """

    observed: np.ndarray
    inputs: np.ndarray
    drive: np.ndarray
    starts: np.ndarray
    first_states: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The number of readings in each segment."""
        return segment_lengths(len(self.observed), self.starts.tolist())

    @property
    def ages(self) -> np.ndarray:
        """For each reading, the number of earlier ones in its segment."""
        return np.arange(len(self.observed)) - np.repeat(self.starts, self.lengths)


@dataclass(frozen=True)
class System:
    """The model, and the maps between it and the record's channels.

    Attributes:
        dynamics: A.
        observation: C.
        input_effect: [B, D].
        intercept: The regression's, for [states, observations]. It sets the equilibrium.
        trend: What was removed from the record's channels and inputs.
        colour: The covariance of what drives the states of filtered sensor noise. It is zero elsewhere.
        order: The number of the fit's own states.
        delays: The number of rows in a window.
        input_map, state_map, projection: As in `StateSpace`.
        from_outputs: Takes the fit's outputs to the observations.
        from_features: Takes the features to what they add to the observations, or None for a linear fit.
        to_channels: Takes the observations to the channels.
        unobserved_variance: For each channel, the variance of what the observations leave of it.
        state_scale: The covariance of the regression's errors in the state, summed over a window.
        observation_scale: The like for the observations. Both give the size of the noise only roughly.
        stabilized: The number of doubtful eigenvalues that were reflected into the unit circle.
    """

    dynamics: np.ndarray
    observation: np.ndarray
    input_effect: np.ndarray
    intercept: Lines
    trend: Lines
    colour: np.ndarray
    order: int
    delays: int
    input_map: np.ndarray
    state_map: np.ndarray
    projection: np.ndarray | None
    from_outputs: np.ndarray
    from_features: np.ndarray | None
    to_channels: np.ndarray
    unobserved_variance: np.ndarray
    state_scale: np.ndarray
    observation_scale: np.ndarray
    stabilized: int

    @property
    def states(self) -> int:
        """The number of states, with those of the sensor noise."""
        return len(self.dynamics)

    def series(
        self,
        readings: np.ndarray,
        features: np.ndarray | None,
        inputs: np.ndarray,
        starts: np.ndarray,
        groups: np.ndarray,
        first_row: float = 0,
    ) -> Series:
        """Return readings in the model's terms.

        Args:
            readings: Rows × channels, less their trend.
            features: Their features, under a nonlinear dictionary.
            inputs: The inputs less their trend, on those rows and on any that follow the last segment.
            starts: The first row of each segment.
            groups: For each row of `inputs`, its group in the trend.
            first_row: The place of the first reading among the record's rows.
        """
        outputs = readings if self.projection is None else readings @ self.projection
        observed = outputs @ self.from_outputs
        if features is not None and self.from_features is not None:
            observed += np.hstack([outputs, features]) @ self.from_features
        regressors = _input_regressors(inputs, starts, self.input_map, self.delays)
        drive = regressors @ self.input_effect + self.intercept.at(first_row + np.arange(len(inputs)), groups)

        # A segment that is shorter than a window has its last row repeated.
        last_rows = np.append(starts[1:], len(readings)) - 1
        windows = np.minimum(starts[:, None] + np.arange(self.delays), last_rows[:, None])
        lifted = outputs if features is None else features
        first_states = lifted[windows].reshape(len(starts), -1) @ self.state_map
        first_states = np.pad(first_states, ((0, 0), (0, self.states - self.order)))
        return Series(observed, regressors, drive, starts, first_states)


def _input_regressors(
    inputs: np.ndarray, starts: np.ndarray, input_map: np.ndarray, delays: int
) -> np.ndarray:
    """Return the regressors of the window on each row. Past a segment's end, its last inputs are held."""
    lengths = segment_lengths(len(inputs), starts.tolist())
    last_rows = np.repeat(starts + lengths - 1, lengths)
    by_lag = input_map.reshape(delays, inputs.shape[1], input_map.shape[1])
    regressors = np.zeros((len(inputs), input_map.shape[1]))
    for lag in range(delays if input_map.size else 0):
        regressors += inputs[np.minimum(np.arange(len(inputs)) + lag, last_rows)] @ by_lag[lag]
    return regressors


def groups_of(fit: Fit, rows: np.ndarray) -> np.ndarray:
    """Return the trend's group for each of these rows of the record."""
    return np.maximum(np.searchsorted(fit.state_space.trend_starts, rows, side="right") - 1, 0)


def features_of(fit: Fit, readings: np.ndarray, rows: slice | None) -> np.ndarray | None:
    """Return the features of detrended readings, or None for a linear fit.

    `rows` says where the readings stand in the record, and is None for new ones.
    """
    space = fit.state_space
    if space.lifted is not None and rows is not None:
        return space.lifted[rows]
    dictionary: Dictionary = space.dictionary or fit.settings["dictionary"]
    if dictionary == "identity":
        return None
    if space.lifted is not None and space.dictionary is None:
        raise InputError(
            "This fit's dictionary is a Python function, which is not saved, so it cannot start from new "
            "readings once it is loaded. Start inside the record, or fit again."
        )
    features = np.asarray(lift(dictionary, jnp.asarray(readings)))
    if not np.isfinite(features).all():
        raise InputError("The dictionary gives NaN or infinite features on the readings in start.")
    return features


def _whitening(columns: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the map to uncorrelated series of mean square 1, without those negligible beside `sizes`."""
    sizes = np.where(sizes > 0, sizes, 1)
    _, lengths, directions = np.linalg.svd(np.linalg.qr(columns / sizes, mode="r"), full_matrices=False)
    kept = lengths > _DEPENDENT
    return len(columns) ** 0.5 * directions[kept].T / lengths[kept] / sizes[:, None]


def _observation_maps(
    outputs: np.ndarray, features: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return `System.from_outputs` and `System.from_features`. The outputs fill the first observations."""
    of_outputs = _whitening(outputs, np.linalg.norm(outputs, axis=0))
    if features is None:
        return of_outputs, None
    explained = of_outputs @ (outputs @ of_outputs).T @ features / len(outputs)
    of_rest = _whitening(features - outputs @ explained, np.linalg.norm(features, axis=0))
    from_features = np.vstack([-explained @ of_rest, of_rest])
    return (
        np.pad(of_outputs, ((0, 0), (0, of_rest.shape[1]))),
        np.pad(from_features, ((0, 0), (of_outputs.shape[1], 0))),
    )


def _stabilized(fit: Fit, dynamics: np.ndarray) -> tuple[np.ndarray, int]:
    """Reflect into the unit circle each eigenvalue that grows, if it is unreliable and its growth unlikely.

    The reflection λ ÷ |λ|² keeps the shape of the mode's spectrum. The count of those moved is returned too.
    """
    if not len(dynamics):
        return dynamics, 0
    values, vectors = np.linalg.eig(dynamics)
    nearest = np.abs(values[:, None] - fit.eigenvalues).argmin(axis=1)
    length = typical_segment_length(len(fit.record.values), fit.record.starts)
    is_insignificant = fit.damping_interval[nearest, 1] >= 0
    is_excessive = np.abs(values) > _MOST_DOUBTFUL_GROWTH ** (1 / length)
    moved = (np.abs(values) > 1) & ~fit.reliable[nearest] & (is_insignificant | is_excessive)
    if not moved.any():
        return dynamics, 0
    change = values[moved] / np.abs(values[moved]) ** 2 - values[moved]
    return dynamics + ((vectors[:, moved] * change) @ np.linalg.pinv(vectors)[moved]).real, int(moved.sum())


def _floored(covariance: np.ndarray) -> np.ndarray:
    mean_variance = np.trace(covariance) / max(len(covariance), 1)
    return covariance + (_REFERENCE_FLOOR * mean_variance + _ROUNDING_VARIANCE) * np.eye(len(covariance))


def _with_colour(system: System, sources: NoiseSources) -> System:
    """Return the system with each source of filtered noise as an autoregression, in states of its own."""
    memories = [NoiseSources(sources.loadings[:1], row[None]).memory for row in sources.correlation]
    coloured = np.flatnonzero((np.array(memories) > 0) & sources.loadings.any(axis=1))
    if not coloured.size:
        return system
    dynamics = [system.dynamics]
    observation = [system.observation]
    colour = [system.colour]
    for source in coloured:
        lags = max(min(memories[source], _LONGEST_COLOUR, _MOST_COLOUR_STATES // len(coloured)), 1)
        correlation = sources.correlation[source, : lags + 1].copy()
        correlation[1:] *= 1 - _WHITE_SHARE
        weights = linalg.solve_toeplitz(correlation[:-1], correlation[1:])
        companion = np.eye(lags, k=1)
        companion[:, 0] = weights
        newest = np.eye(lags)[0]
        dynamics.append(companion)
        observation.append(np.outer(newest, sources.loadings[source]))
        colour.append(np.diag(newest) * (1 - weights @ correlation[1:]))

    places = np.full(sum(map(len, dynamics[1:])), system.order)
    return replace(
        system,
        dynamics=linalg.block_diag(*(block for block in dynamics if block.size)),
        observation=np.vstack(observation),
        colour=linalg.block_diag(*(block for block in colour if block.size)),
        input_effect=np.insert(system.input_effect, places, 0, axis=1),
        intercept=system.intercept._replace(
            levels=np.insert(system.intercept.levels, places, 0, axis=1),
            slopes=np.insert(system.intercept.slopes, places, 0, axis=1),
        ),
    )


def build_system(fit: Fit) -> tuple[System, Series]:
    """Return the fit's model, and its record in that model's terms."""
    space = fit.state_space
    record = fit.record
    order = fit.rank
    delays = fit.settings["delays"]
    rows = np.arange(len(record.values))
    starts = np.array(record.starts)
    groups = groups_of(fit, rows)
    trend = _fit_lines(record.values, rows, space.trend_starts, TREND_TERMS[space.trend])
    detrended = record.values - trend.at(rows, groups)
    readings, inputs = np.split(detrended, [detrended.shape[1] - record.inputs], axis=1)
    outputs = readings if space.projection is None else readings @ space.projection
    features = features_of(fit, readings, slice(None))

    from_outputs, from_features = _observation_maps(outputs, features)
    observed = outputs @ from_outputs
    to_channels = observed.T @ readings / len(rows)
    freedom = max(len(rows) - from_outputs.any(axis=0).sum() - trend.terms * len(space.trend_starts), 1)
    unobserved_variance = np.sum((readings - observed @ to_channels) ** 2, axis=0) / freedom

    # The fit's regression is laid out again, for the intercept and the size of its errors.
    first_rows = window_starts(len(rows), record.starts, delays + 1)
    lifted = outputs if features is None else features
    input_regressors = _input_regressors(inputs, starts, space.input_map, delays)
    regressors = np.hstack(
        [input_regressors[first_rows], filter_windows(lifted, first_rows, space.state_map)]
    )
    first_state = input_regressors.shape[1]
    coefficients = np.hstack([space.coefficients[:, :order], space.coefficients[:, order:] @ from_outputs])
    coefficients[first_state:, :order], stabilized = _stabilized(fit, coefficients[first_state:, :order])
    if features is not None and from_features is not None:
        of_features = np.hstack([outputs, features]) @ from_features
        coefficients[:, order:] += np.linalg.lstsq(regressors, of_features[first_rows])[0]
        observed += of_features
    targets = np.hstack([filter_windows(lifted, first_rows + 1, space.state_map), observed[first_rows]])
    errors = targets - regressors @ coefficients
    intercept = _fit_lines(errors, first_rows, space.trend_starts, trend.terms if features is None else 0)
    errors -= intercept.at(first_rows, groups[first_rows])
    covariance = errors.T @ errors / len(errors)

    dynamics, observation = np.split(coefficients[first_state:], [order], axis=1)
    state_scale = covariance[:order, :order]
    for _ in range(delays - 1):
        state_scale = covariance[:order, :order] + dynamics.T @ state_scale @ dynamics
    system = System(
        dynamics=dynamics,
        observation=observation,
        input_effect=coefficients[:first_state],
        intercept=intercept,
        trend=trend,
        colour=np.zeros((order, order)),
        order=order,
        delays=delays,
        input_map=space.input_map,
        state_map=space.state_map,
        projection=space.projection,
        from_outputs=from_outputs,
        from_features=from_features,
        to_channels=to_channels,
        unobserved_variance=unobserved_variance,
        state_scale=_floored(state_scale),
        observation_scale=_floored(covariance[order:, order:] + observation.T @ state_scale @ observation),
        stabilized=stabilized,
    )
    if features is None:
        on_outputs = space.noise_loadings[:, : outputs.shape[1]] @ from_outputs
        system = _with_colour(system, NoiseSources(on_outputs, space.noise_correlation))
    return system, system.series(readings, features, inputs, starts, groups)
