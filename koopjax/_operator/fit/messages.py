"""The notes and warnings of a fit."""

from typing import Any

import numpy as np

from ..._io.record import Record
from ..._results.fit import Doubt, SigmaSource
from ..._text import listing
from ..adequacy import MissingDelays
from .problem import FitProblem
from .reliability import Reliability
from .sensor_noise import ChannelSigma

_CHANNELS_NAMED = 3
# A suggested number of delays gives at least this many values for each state that the record shows, and at
# least this many delays, so that the states that delays add stand above the noise.
_VALUES_FOR_EACH_STATE = 2
_FEWEST_DELAYS = 10


def delays_to_try(problem: FitProblem, reliability: Reliability) -> int | None:
    """Return a number of delays that may cure a misfit, if the record shows more states than the fit has."""
    level = problem.signal.sensors.level
    regression = problem.regression
    layout = regression.products.layout
    if not reliability.misfit.any() or level is None or level.states <= regression.order or layout.delays > 1:
        return None
    return max(-(-_VALUES_FOR_EACH_STATE * level.states // layout.features), _FEWEST_DELAYS)


def notes(problem: FitProblem, record: Record, settings: dict[str, Any], stated: bool) -> list[str]:
    """Return what was chosen for the user."""
    signal = problem.signal
    regression = problem.regression
    layout = regression.products.layout
    found = []
    if settings["detrend"] == "auto" and signal.trend.terms:
        where = " from each segment" if len(signal.trend.starts) > 1 else ""
        found.append(f"Each channel's mean was removed{where}, so K acts on the deviations from it.")
    if signal.components is not None:
        found.append(
            f"The channels were first reduced to the {signal.components.values.shape[1]} principal "
            "components that stand above their noise."
        )
    if layout.past:
        found.append(
            f"Random forces bias a fit with delays, so the {layout.past} rows before each window served as "
            "instruments (subspace DMD)."
        )
    if problem.lacks_instruments and not problem.biased_by_delays:
        found.append(
            "There is process noise, but the earlier rows predict too few directions to serve as instruments "
            "for all of K. With --rank auto they would, which removes a small bias."
        )
    if record.inputs and not stated:
        found.append(
            "The inputs were taken as exact. If they are measured with noise, give sigma for them too."
        )
    if record.dt is None:
        found.append("The time step is unknown, so frequencies are in cycles a row. Give dt for Hz.")
    return found


def about_sigma(sigma: ChannelSigma, record: Record) -> list[str]:
    """Return a warning if the stated sigma contradicts the record."""
    if not sigma.conflict or sigma.stated is None:
        return []
    total = sigma.stated + sigma.of_record
    difference = np.divide(
        np.abs(sigma.stated - sigma.of_record), total, out=np.zeros_like(total), where=total > 0
    )
    examples = ", ".join(
        f"{record.channels[channel]!r} has {sigma.of_record[channel]:.3g} (stated: "
        f"{sigma.stated[channel]:.3g})"
        for channel in np.argsort(-difference)[:_CHANNELS_NAMED]
        if difference[channel] > 0
    )
    if sigma.source == SigmaSource.STATED:
        return [
            f"The record holds more noise than the stated sigma: {examples}. Only the stated noise was "
            "corrected for. To correct for all of it, leave sigma out."
        ]
    cause = "The noise may be filtered or the sensors worse than stated."
    if np.sum(np.sign(sigma.stated - sigma.of_record) * difference) > 0:
        cause = (
            "A datasheet's figure is often only an upper bound. If the noise is filtered, give noise_filter."
        )
    return [
        f"The stated sigma conflicts with the record, in which {examples}. The record's own sigma was used "
        f"instead. {cause}"
    ]


def about_fit(
    problem: FitProblem,
    reliability: Reliability,
    missing: MissingDelays | None,
    delays_needed: int | None,
    record: Record,
    failed: int,
) -> list[str]:
    """Return warnings on what the fit cannot determine or cannot describe."""
    regression = problem.regression
    layout = regression.products.layout
    found = []
    if missing is not None:
        unit = "cycles a row" if record.dt is None else "Hz"
        frequencies = ", ".join(f"{frequency / (record.dt or 1):.2g}" for frequency in missing.frequencies)
        found.append(
            f"The record oscillates at about {frequencies} {unit}, but the fit has no such mode, because the "
            f"channels alone cannot hold it. Use --delays {missing.delays}."
        )
    # Noise that was left uncorrected looks like a misfit too, and has a warning of its own.
    elif reliability.misfit.any() and Doubt.SIGMA not in reliability.doubts:
        remedy = ""
        if len(problem.signal.trend.starts) < len(record.starts):
            remedy += "If the segments have offsets of their own, use --detrend mean. "
        if delays_needed is not None:
            remedy += f"The channels may not hold all of its states: try --delays {delays_needed}. "
        found.append(
            "The residual shows that this model does not describe the record, for "
            f"{int(reliability.misfit.sum())} of its {regression.order} eigenvalues. {remedy}For the "
            "frequency and damping of the system's oscillations, `koopjax modes` fits a richer model."
        )

    if problem.biased_by_delays:
        found.append(
            "Process noise biases a fit with delays, and the record is too short, or in too short segments, "
            "for the instruments that correct this. Use fewer delays, a lower rank or longer segments."
        )
    if regression.confounded:
        found.append(
            "The inputs cannot be told from the state, as under feedback, so neither K nor B is determined. "
            "Excite the inputs independently, or leave them out to fit the closed loop."
        )
    elif not regression.determined:
        found.append(
            "The fit keeps directions that hold only noise, so the elements of K are not determined and "
            "their intervals are infinite. Use --rank auto, or a lower rank."
        )
    if regression.inputs < layout.inputs * layout.delays:
        found.append(
            "The inputs are constant, or repeat each other or their own delayed copies, so B is not "
            "determined. Excite each input independently."
        )
    if regression.basis is None and regression.order < layout.features * layout.delays:
        found.append(
            "Some features are combinations of others, so K is the solution of least norm. Leave out "
            "redundant channels, or use --rank auto."
        )

    outputs = len(record.channels) - record.inputs
    constant = np.flatnonzero(np.ptp(record.values[:, :outputs], axis=0) == 0)
    if constant.size:
        found.append(f"Constant channels carry no dynamics: {listing(record.channels[c] for c in constant)}.")
    components = problem.signal.components
    if components is not None and components.left_out:
        found.append(
            f"{components.left_out:,} weaker components also stand above the noise, but only "
            f"{components.values.shape[1]} were kept. The modes that they hold are missing."
        )
    if failed:
        found.append(
            f"{failed:,} realizations were not finite and were left out, so the intervals may be too narrow."
        )
    return found
