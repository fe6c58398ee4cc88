"""Whether a fit can tell each control input from the state."""

import jax.numpy as jnp
import numpy as np

from .._dmd.basis import above_rounding
from .._dmd.dictionary import lift
from .._dmd.snapshots import detrended, rounding_scales
from .._montecarlo.program import Theory
from .._montecarlo.study import Study
from .._text import percent

_LEAST_OWN = 0.01  # the share of an input's energy that must be its own


def input_warnings(study: Study, theory: Theory, sigma: np.ndarray) -> list[str]:
    """Each input's newest value is regressed on the state and on the other inputs."""
    model, first = study.program.model, np.asarray(study.data.first)
    if not model.inputs:
        return []
    values, driving = np.split(np.asarray(detrended(study.data)), [-model.inputs], axis=1)
    features = np.asarray(lift(model.dictionary, jnp.asarray(values)))
    if theory.basis is None:
        state = np.hstack([features[first + a] for a in range(model.delays)])
    else:
        blocks = np.split(np.asarray(theory.basis), model.delays)
        state = np.sum([(features @ block)[first + a] for a, block in enumerate(blocks)], axis=0)
    newest, sizes, warnings = driving[first + model.delays - 1], rounding_scales(model, study.data), []
    variances = (sigma**2 if sigma.ndim == 1 else np.diag(sigma))[: -model.inputs]
    for k, name in enumerate(study.record.channels[-model.inputs :]):
        if not (energy := float(above_rounding(jnp.linalg.norm(newest[:, k])[None], sizes[k])[0]) ** 2):
            warnings.append(
                f"The input {name!r} is zero throughout, so the record says nothing of its effect."
            )
            continue
        others = np.hstack([state, np.delete(newest, k, axis=1)])
        lengths = np.linalg.norm(others, axis=0) + 1e-300
        gains = np.linalg.lstsq(others / lengths, newest[:, k])[0] / lengths
        own, floor = np.sum((newest[:, k] - others @ gains) ** 2), _LEAST_OWN * energy
        if model.dictionary == "identity":
            # Under feedback from the true state, the record's own noise is all that the regression leaves.
            gains = (
                gains[: state.shape[1]] if theory.basis is None else theory.basis @ gains[: state.shape[1]]
            )
            floor = np.clip(
                4 * len(first) * np.sum(gains.reshape(model.delays, -1) ** 2 @ variances), floor, energy / 2
            )
        if own < floor:
            warnings.append(
                f"The input {name!r} cannot be told from the state or the other inputs, as under feedback: "
                f"they explain {percent(1 - own / energy)} of it. The fit may credit its effect to K, and "
                "so move the eigenvalues. Excite it independently, or leave it out to fit the closed loop."
            )
    return warnings
