"""A record of very many channels: the modes of its leading components, spread back over the channels."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from ..._io.record import Record, unnamed
from ..._noise.sigma import resolve_sigma
from ..._progress import stage
from ..._results.base import origin
from .. import wide
from .choose import find
from .listing import shape_fields
from .shared import Found, stored

WIDE = 1000
"""Channels, beyond which a record is fitted by its components."""

MOST_CHANNELS = 1 << 20


def of_wide(record: Record, settings: dict[str, Any]) -> Found:
    noise, (rows, width) = resolve_sigma(record, settings["sigma"]), record.values.shape
    if noise.sigma.ndim == 2:
        return find(record, settings)
    states, estimated = width - record.inputs, noise.method == "difference"
    seconds = 2e-10 * record.values.size * (100 + min(rows, width))
    with stage("finding the leading components", seconds=seconds, remedy="a --window, or fewer --channels"):
        parts = wide.components(record.values[:, :states], noise.sigma[:states], estimated)
    count = len(parts.errors)
    few = unnamed(np.hstack([parts.courses, record.values[:, states:]]), record.dt)
    # The notes go along, as they tell runs whose clock restarts from dropouts.
    few = replace(
        few,
        time=record.time,
        starts=record.starts,
        inputs=record.inputs,
        notes=record.notes,
        warnings=record.warnings,
    )
    found = find(few, settings | {"sigma": None})
    small, quantile = found.result, float(special.ndtri((1 + settings["level"]) / 2))
    loadings = np.pad(parts.loadings, ((0, 0), (0, record.inputs))) if record.inputs else parts.loadings
    sigma, left, means = (np.pad(each, (0, record.inputs)) for each in (parts.sigma, parts.left, parts.means))

    sizes = small.amplitude.max(axis=1, keepdims=True)
    weights = (small.shape * sizes)[:, :count]
    phasors = weights @ loadings
    # A loading's error lies along the component's own phase, and so falls half on either direction.
    own = (
        np.sum(np.abs(weights * parts.errors) ** 2, axis=1, keepdims=True) / 2 * np.maximum(sigma, left) ** 2
    )
    above = (small.amplitude_interval[..., 1] - small.amplitude)[:, :count] / quantile
    mixed = (small.shape_interval[..., 1] - np.abs(small.shape))[:, :count] / quantile * sizes
    errors, relative = (np.sqrt(own + each**2 @ loadings**2) for each in (above, mixed))
    top = np.arange(len(phasors)), np.abs(phasors).argmax(axis=1)
    largest = np.maximum(np.abs(phasors[top]), 1e-300)[:, None]
    relative = np.hypot(relative, np.abs(phasors) / largest * relative[top][:, None]) / largest

    fitted, misfit = small.fitted[:, :count] @ loadings, np.ones(width)
    fitted += means
    fitted[:, states:] = record.values[:, states:]
    for part in wide.blocks(rows, width):
        squares = np.nanmean((record.values[:, part] - fitted[:, part]) ** 2, axis=0)
        np.divide(np.sqrt(squares), sigma[part], out=misfit[part], where=sigma[part] > 0)
    note = (
        f"The {states:,} channels, each over its noise, were fitted through their {count} leading components."
    )
    full = "More components than these stand above the noise, so weaker modes may be missing."
    result = replace(
        small,
        **origin(record),
        **shape_fields(phasors, errors, relative, quantile),
        settings=stored(settings),
        notes=(note + f" {full}" * parts.full, *(text for text in small.notes if "igma" not in text)),
        warnings=(),
        fitted=fitted,
        sigma=sigma,
        misfit=misfit,
    )
    return found._replace(result=result)
