"""Which model a record gets, and its fit."""

from typing import Any

import numpy as np

from ..._errors import InputError
from ..._io.record import Record
from ..._noise.sigma import Noise, resolve_sigma
from ..._progress import stage
from ..ringdown import adequacy
from ..ringdown.flags import judge
from ..ringdown.identify import credible, identify
from ..stretches import TooShortError, stretches
from .of_ringdown import of_ringdown
from .shared import Found

MODELS = ("auto", "ringdown", "stochastic")


def check_record(record: Record, model: str) -> None:
    if record.dt is None:
        raise InputError("Frequencies need the time between rows. Give dt in seconds (--dt).")
    if record.inputs and model == "ringdown":
        raise InputError("The ringdown model is free motion, and takes no inputs. Choose the model 'auto'.")
    stretches(record)
    if not np.ptp(record.values[:, : len(record.channels) - record.inputs], axis=0).any():
        raise InputError("Every channel is constant, so there is nothing to fit. Choose another window.")


def _least_noise(record: Record, noise: Noise) -> np.ndarray:
    """Sigma, raised to what the record shows: one that is too small is no reason for another model."""
    if noise.sigma.ndim == 2:
        return noise.sigma
    shown = noise if noise.method == "difference" else resolve_sigma(record, None)
    return credible(record, np.maximum(noise.sigma, shown.sigma))


def find(record: Record, settings: dict[str, Any]) -> Found:
    """The result under `settings["model"]`. The record has passed `check_record`."""
    noise, wanted = resolve_sigma(record, settings["sigma"]), settings["model"]
    options = {name: settings[name] for name in ("delays", "rank")}

    def ringdown() -> tuple[Any, Any]:
        seconds = 2e-8 * record.values.size * min(len(record.values), 1500)
        with stage("fitting damped waves", seconds=seconds, remedy="a --window, or fewer --channels"):
            model = identify(record, noise.sigma, refine=noise.method == "difference", **options)
            return model, judge(model)

    tried, reason = None, "it was asked for"
    if record.inputs:
        reason = "the record has inputs"
    elif wanted == "auto" and adequacy.crowded(record, least := _least_noise(record, noise)):
        reason = "more stands above white noise than damped waves can fit"
    elif wanted != "stochastic":
        tried = model, judged = ringdown()
        reason = "" if wanted == "ringdown" else adequacy.objection(model, judged[0], bool(options["rank"]))
        if (
            reason
            and noise.method != "difference"
            and noise.sigma.ndim == 1
            and (least > 1.5 * noise.sigma).any()
        ):
            fairer = identify(record, least, refine=True, **options)
            reason = adequacy.objection(fairer, judge(fairer)[0], bool(options["rank"]))
    if reason:
        # SciPy's filters take a while to import, and most ringdowns never need them.
        from .of_stochastic import of_stochastic

        try:
            return of_stochastic(record, noise, settings, f"The stochastic model was used, as {reason}.")
        except TooShortError:
            if wanted == "stochastic" or record.inputs:
                raise
    model, judged = tried or ringdown()
    return of_ringdown(record, model, judged, noise, settings, reason)
