"""The Kalman filter of a `System`, and the maximum-likelihood estimate of its noise.

With e the innovation, P the covariance of the predicted state's error, and rows for vectors,

    e = o − x C − drive          x ← x A + drive + e K
    S = C' P C + R               K = S⁻¹ C' P A              P ← A' P A + Q − K' S K

Q and R are found by a minorize–maximize iteration for variance components. If the log-likelihood's gradient
in a covariance V is (observed − expected) ÷ 2, the next V solves V · expected · V = V₀ · observed · V₀.
Unlike expectation–maximization, this approaches a variance of zero at a geometric rate.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..fit.windows import symmetric_root, typical_segment_length
from .system import Series, System

# Each doubling covers twice as many rows, so this many reach any memory that a record can show.
_MOST_DOUBLINGS = 24
_SETTLED = 1e-9
# The search for Q starts from the best of these multiples of the regression's errors.
_FIRST_SCALES = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
# The iteration stops when a step lowers the innovations' variance by less than this share, on average over
# the observations, which is far too little to see in a band.
_LEAST_GAIN = 2e-4
_MOST_ITERATIONS = 20
# No variance falls below this share of the regression's errors, so that the filter stays well conditioned.
_LEAST_VARIANCE = 1e-7
# Segments shorter than this cannot tell Q from R, and the regression's errors are then split between them.
_SHORTEST_FOR_LIKELIHOOD = 16
# The noise is estimated from at most this many of the latest rows, which place a variance to 1%.
_MOST_ROWS = 20_000
# A segment's first window gives a first guess of the state. Its variance is taken as this multiple of the
# regression's errors, so that the guess counts for little once the filter has seen the same rows.
_VAGUE = 100.0
# The gain is the steady one after this many rows, by when the first guess is of little account.
_LONGEST_TRANSIENT = 128
# It is steady sooner if P is then within this share of its limit.
_NEARLY_STEADY = 1e-3


def run_recurrence(transition: np.ndarray, pushes: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    """Return x with x[t] = x[t − 1] · transition + pushes[t], or pushes[t] alone where `restarts` is true.

    The rows are cut into about √rows blocks that advance together, which needs far fewer steps in Python.
    """
    rows, size = pushes.shape
    length = math.isqrt(rows) + 1
    blocks = -(-rows // length)
    padding = blocks * length - rows
    by_step = np.pad(pushes, ((0, padding), (0, 0))).reshape(blocks, length, size).swapaxes(0, 1).copy()
    continues = ~np.pad(restarts, (0, padding)).reshape(blocks, length).T[:, :, None]

    ends = np.zeros((blocks, size))
    for step in range(length):
        ends = ends @ transition * continues[step] + by_step[step]
    across_block = np.linalg.matrix_power(transition, length)
    unbroken = np.logical_and.reduce(continues)
    states = np.zeros((blocks, size))
    for block in range(1, blocks):
        states[block] = states[block - 1] @ across_block * unbroken[block - 1] + ends[block - 1]
    for step in range(length):
        by_step[step] += states @ transition * continues[step]
        states = by_step[step]
    return by_step.swapaxes(0, 1).reshape(blocks * length, size)[:rows]


def steady_covariance(dynamics: np.ndarray, information: np.ndarray, process: np.ndarray) -> np.ndarray:
    """Return the limit of P by the doubling algorithm, where `information` is C R⁻¹ C'.

    With no information this solves the Lyapunov equation P = A' P A + Q. Unlike SciPy's solvers, it does not
    fail on a mode that is on the unit circle and hardly seen.
    """
    covariance = process
    identity = np.eye(len(dynamics))
    for _ in range(_MOST_DOUBLINGS):
        solved = np.linalg.solve(identity + information @ covariance, np.hstack([dynamics, information]))
        onward, informed = np.split(solved, 2, axis=1)
        change = dynamics.T @ covariance @ onward
        information = information + dynamics @ informed @ dynamics.T
        dynamics = dynamics @ onward
        covariance = covariance + (change + change.T) / 2
        if np.all(np.abs(np.diag(change)) <= _SETTLED * np.diag(covariance)):
            break
    return covariance


def _gain(system: System, covariance: np.ndarray, sensor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return K and S."""
    seen = system.observation.T @ covariance
    innovation = seen @ system.observation + sensor
    return np.linalg.solve(innovation, seen @ system.dynamics), innovation


def _steady_state(system: System, process: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    information = system.observation @ np.linalg.solve(sensor, system.observation.T)
    return steady_covariance(system.dynamics, information, process)


def _with_colour(system: System, forces: np.ndarray) -> np.ndarray:
    """Return Q over all states, given its part on the fit's own."""
    return system.colour + np.pad(forces, (0, system.states - system.order))


class _Score(NamedTuple):
    """The steady-state filter under one choice of the noise.

    Attributes:
        forces, sensor: Q on the fit's own states, and R.
        cost: −2 log-likelihood for each row, up to a constant.
        gain: K.
        precision: S⁻¹.
        weighted: Rows × observations: e S⁻¹, and zero on the rows that gave the first guess of the state.
    """

    forces: np.ndarray
    sensor: np.ndarray
    cost: float
    gain: np.ndarray
    precision: np.ndarray
    weighted: np.ndarray


class _Likelihood:
    """The likelihood of a series under the steady-state filter, as a function of the noise."""

    def __init__(self, system: System, series: Series) -> None:
        self.system = system
        ages = series.ages
        # The estimate begins on a segment's first row, or else where the filter will soon forget its start.
        rows = slice(max(len(ages) - _MOST_ROWS, 0), len(ages))
        self.restarts = ages[rows] == 0
        self.counted = (ages[rows] >= system.delays)[:, None]
        if not self.restarts[0]:
            self.counted[:_LONGEST_TRANSIENT] = False
        self.first_states = series.first_states[series.starts >= rows.start]
        self.state_drive, observed_drive = np.split(series.drive[rows], [system.states], axis=1)
        self.observed = series.observed[rows] - observed_drive

    def score(self, forces: np.ndarray, sensor: np.ndarray) -> _Score:
        system = self.system
        covariance = _steady_state(system, _with_colour(system, forces), sensor)
        gain, innovation = _gain(system, covariance, sensor)
        pushes = np.roll(self.state_drive + self.observed @ gain, 1, axis=0)
        pushes[self.restarts] = self.first_states
        states = run_recurrence(system.dynamics - system.observation @ gain, pushes, self.restarts)
        errors = (self.observed - states @ system.observation) * self.counted
        precision = np.linalg.inv(innovation)
        weighted = errors @ precision
        cost = np.linalg.slogdet(innovation)[1] + np.vdot(errors, weighted) / self.counted.sum()
        return _Score(forces, sensor, cost if np.isfinite(cost) else np.inf, gain, precision, weighted)

    def improved(self, score: _Score) -> tuple[np.ndarray, np.ndarray]:
        """Return the next Q and R, from the disturbance smoother's backward pass."""
        system = self.system
        closed_loop = system.dynamics - system.observation @ score.gain
        ends = np.roll(self.restarts, -1)
        pushes = np.roll(score.weighted @ system.observation.T, -1, axis=0) * ~ends[:, None]
        pushes[-1] = 0
        of_forces = run_recurrence(closed_loop.T, pushes[::-1], ends[::-1])[::-1]
        of_sensors = score.weighted - of_forces @ score.gain.T
        seen = system.observation @ score.precision @ system.observation.T
        expected = steady_covariance(closed_loop.T, np.zeros_like(seen), seen)
        count = self.counted.sum()
        own = slice(system.order)
        return (
            _next_covariance(score.forces, of_forces[:, own], count, expected[own, own]),
            _next_covariance(
                score.sensor, of_sensors, count, score.precision + score.gain @ expected @ score.gain.T
            ),
        )


def _next_covariance(
    covariance: np.ndarray, scores: np.ndarray, count: int, expected: np.ndarray
) -> np.ndarray:
    """Return the covariance after two minorize–maximize steps on the same sums, which converges faster."""
    root = symmetric_root(covariance)
    observed = root @ (scores.T @ scores / count) @ root
    expected = root @ expected @ root
    # A direction of which the record says nothing gets equal sums on both sides, and so stays as it is.
    neutral = (_SETTLED * np.trace(expected) + np.finfo(float).tiny ** 0.25) * np.eye(len(root))
    factor = np.linalg.cholesky(symmetric_root(expected) @ symmetric_root(expected) + neutral)
    inverse = np.linalg.inv(factor)
    step = inverse.T @ symmetric_root(factor.T @ (observed + neutral) @ factor) @ inverse
    variances, directions = np.linalg.eigh(root @ step @ step @ root)
    return directions * np.maximum(variances, _LEAST_VARIANCE) @ directions.T


def estimate_noise(system: System, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return Q on the fit's own states, and R for the white part of the sensor noise."""
    if typical_segment_length(len(series.observed), series.starts.tolist()) < _SHORTEST_FOR_LIKELIHOOD:
        return system.state_scale / 2, system.observation_scale / 2

    # The work is done in coordinates in which the regression's errors are white, whatever their sizes.
    state_root = np.linalg.cholesky(system.state_scale).T
    observation_root = np.linalg.cholesky(system.observation_scale).T
    from_white = np.eye(system.states)
    from_white[: system.order, : system.order] = state_root
    to_state = np.linalg.inv(from_white)
    to_observed = np.linalg.inv(observation_root)
    state_drive, observed_drive = np.split(series.drive, [system.states], axis=1)
    likelihood = _Likelihood(
        replace(
            system,
            dynamics=from_white @ system.dynamics @ to_state,
            observation=from_white @ system.observation @ to_observed,
        ),
        series._replace(
            observed=series.observed @ to_observed,
            drive=np.hstack([state_drive @ to_state, observed_drive @ to_observed]),
            first_states=series.first_states @ to_state,
        ),
    )

    # Where states carry the sensor noise, little of it is left for R.
    sensor = np.eye(len(to_observed)) * (0.5 if system.states == system.order else 0.02)
    trials = (likelihood.score(scale * np.eye(system.order), sensor) for scale in _FIRST_SCALES)
    best = min(trials, key=lambda score: score.cost)
    for _ in range(_MOST_ITERATIONS if np.isfinite(best.cost) else 0):
        forces, sensor = likelihood.improved(best)
        trial = likelihood.score(forces, sensor)
        if trial.cost > best.cost:
            trial = likelihood.score((forces + best.forces) / 2, (sensor + best.sensor) / 2)
        gained = best.cost - trial.cost
        if gained > 0:
            best = trial
        if gained < _LEAST_GAIN * len(sensor):
            break
    return state_root.T @ best.forces @ state_root, observation_root.T @ best.sensor @ observation_root


class Filtered(NamedTuple):
    """What the filter makes of a series.

    Attributes:
        states: For each reading, the state that was predicted before it.
        next_states: For each reading, the state that is predicted for the row after it.
        innovations: For each reading, what it differed by from its prediction.
    """

    states: np.ndarray
    next_states: np.ndarray
    innovations: np.ndarray


@dataclass(frozen=True)
class KalmanFilter:
    """The filter's gains, which depend only on a reading's age within its segment.

    Attributes:
        system: The model.
        sensor: R.
        gains: K for each age. The last is the steady gain, and holds for all later ages.
        excess: For 1, 2, … readings seen, by how much P exceeds its limit. The last holds from there on.
        unforced: For the same, the covariance of the state's error if there are in truth no random forces.
    """

    system: System
    sensor: np.ndarray
    gains: np.ndarray
    excess: np.ndarray
    unforced: np.ndarray

    def gain_at(self, ages: np.ndarray) -> np.ndarray:
        """Return K for readings of these ages."""
        return self.gains[np.minimum(ages, len(self.gains) - 1)]

    def run(self, series: Series) -> Filtered:
        """Filter every segment of a series."""
        system = self.system
        count = len(series.observed)
        state_drive, observed_drive = np.split(series.drive[:count], [system.states], axis=1)
        observed = series.observed - observed_drive
        ages = series.ages
        transient = len(self.gains) - 1

        next_states = state_drive + observed @ self.gains[-1]
        states = series.first_states.copy()
        lengths = series.lengths
        for age in range(min(transient, lengths.max())):
            running = lengths > age
            rows = series.starts[running] + age
            errors = observed[rows] - states[running] @ system.observation
            states[running] = states[running] @ system.dynamics + state_drive[rows] + errors @ self.gains[age]
            next_states[rows] = states[running]
        closed_loop = system.dynamics - system.observation @ self.gains[-1]
        next_states = run_recurrence(closed_loop, next_states, ages < transient)
        predicted = np.roll(next_states, 1, axis=0)
        predicted[series.starts] = series.first_states
        return Filtered(predicted, next_states, observed - predicted @ system.observation)


def design_filter(system: System, forces: np.ndarray, sensor: np.ndarray) -> KalmanFilter:
    """Return the filter for this noise, from a vague first guess of the state until it is steady."""
    process = _with_colour(system, forces)
    steady = _steady_state(system, process, sensor)
    steady_gain, _ = _gain(system, steady, sensor)

    own = slice(system.order)
    of_colour = slice(system.order, None)
    covariance = np.zeros_like(steady)
    covariance[own, own] = _VAGUE * system.state_scale + steady[own, own]
    if system.states > system.order:
        covariance[of_colour, of_colour] = linalg.solve_discrete_lyapunov(
            system.dynamics[of_colour, of_colour].T, system.colour[of_colour, of_colour]
        )
    without_forces = covariance
    gains = []
    excess = []
    unforced = []
    for _ in range(_LONGEST_TRANSIENT):
        gain, _ = _gain(system, covariance, sensor)
        # This is Joseph's form of the update, which holds for any gain and stays positive under rounding.
        closed_loop = system.dynamics - system.observation @ gain
        let_in = gain.T @ sensor @ gain
        covariance = closed_loop.T @ covariance @ closed_loop + let_in + process
        without_forces = closed_loop.T @ without_forces @ closed_loop + let_in + system.colour
        gains.append(gain)
        excess.append(covariance - steady)
        unforced.append(without_forces)
        if np.all(np.diag(excess[-1]) <= _NEARLY_STEADY * np.diag(steady)):
            break
    return KalmanFilter(system, sensor, np.array([*gains, steady_gain]), np.array(excess), np.array(unforced))
