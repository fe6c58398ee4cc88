"""`koopjax fit`: the operator behind one noisy record."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..._errors import InputError
from ..._operator.fit.options import FIT_FIELDS, FitOptions
from ..command import Command, Invocation
from ..flags import READING, SIGMA, STATED_SIGMA_HELP, WRITING, Flag, OptionValues, flag_groups

if TYPE_CHECKING:
    from ..._io.record import Record
    from ..._results.fit import Fit

_OWN = {
    group: tuple(flag for flag in flags if flag.name in FIT_FIELDS)
    for group, flags in flag_groups(FitOptions).items()
}

_FORECAST = (
    Flag(
        "forecast",
        "any",
        "HORIZON",
        "also forecast the readings after the record's end, with a band: a time such as 5s, or a number of "
        "rows",
    ),
    Flag(
        "future_inputs",
        "text",
        "FILE",
        "with --inputs, a CSV file of their values to come: a column under each input's name, and a row for "
        "each step of the forecast",
    ),
)


def _tables(options: OptionValues) -> list[str]:
    """Return the names of the CSV tables that these options may lead to."""
    names = ["eigenvalues", "elements", "shapes", "channels"]
    if "inputs" in options:
        names.append("inputs")
    if "forecast" in options:
        names += ["forecast", "forecast_check"]
    return names


def _plan_forecast(record: "Record", options: OptionValues) -> Callable[["Fit"], "Fit"]:
    """Take the forecast's flags out of the options and check them. Return what adds it to the fit."""
    horizon = options.pop("forecast", None)
    path = options.pop("future_inputs", None)
    if horizon is None:
        if path is not None:
            raise InputError("--future-inputs is for a forecast. Add --forecast, or leave it out.")
        return lambda fitted: fitted

    from ..._io.inputs import with_inputs
    from ..._operator.forecast.request import count_steps, future_inputs, read_inputs

    record, _ = with_inputs(record, options.get("inputs"))
    steps = count_steps(horizon, record, "forecast")
    inputs = None if path is None else read_inputs(path)
    future_inputs(inputs, record, record.values[:0], steps)

    def add_forecast(fitted: "Fit") -> "Fit":
        ahead = fitted.forecast(steps, inputs=inputs)
        return dataclasses.replace(
            fitted,
            prediction=ahead._without_record(),
            settings=ahead.settings,
            notes=(*fitted.notes, *ahead.notes),
            warnings=(*fitted.warnings, *ahead.warnings),
        )

    return add_forecast


def _run(invocation: Invocation) -> int:
    from ..analysis import analyse

    return analyse(invocation, _tables, follow_up=_plan_forecast)


COMMAND = Command(
    name="fit",
    summary="What is the operator behind this noisy record, and what will it do next?",
    answers_question=True,
    description=(
        "Find the operator K behind one noisy record: the matrix that carries one row to the next. Sensor "
        "noise biases a plain least-squares fit towards too much damping, and this corrects for it.\n\n"
        "K, its eigenvalues, and each mode's frequency, damping and shape come with intervals for their true "
        "values. The uncorrected values stand beside them. What the record cannot determine is marked as not "
        "reliable, with the reason.\n\n"
        "Without --sigma, the sensor noise is estimated from the record. A stated sigma is checked against "
        "it."
    ),
    examples=(
        "koopjax fit pmu.csv --window 60.1:80",
        "koopjax fit pmu.csv --window 60.1:80 --channels V1,V2 --delays 10",
        "koopjax fit pmu.csv --window 60.1:70 --forecast 5s",
    ),
    groups={
        "sensors": (
            SIGMA._replace(help=f"{STATED_SIGMA_HELP} (default: estimated from the record)"),
            *_OWN["sensors"],
        ),
        "fit": _OWN["fit"],
        "forecast": _FORECAST,
        "Monte Carlo": _OWN["Monte Carlo"],
        "reading": READING,
        "output": WRITING,
        "machine": _OWN["machine"],
    },
    run=_run,
)
