"""Sigma, gain or offset as given: text, a list, a map, a covariance, or pandas' labelled ones."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._errors import InputError
from .forms import Groups, Subject, by_name, in_order, named, numbers, pairs, positions


def _label_places(subject: Subject, labels: list[Any]) -> np.ndarray | None:
    """Each label's channel, or -1 for one that the record lacks. None if the labels name no channel."""
    position = positions(subject.record)
    places = np.array([position.get(str(label), -1) for label in labels], int)
    if (places < 0).any():  # "V1" stands for "V1 [kV]"
        loose = {_bare(name): index for name, index in position.items()}
        if len(loose) == len(position):
            places = np.array([loose.get(_bare(str(label)), -1) for label in labels], int)
    if (places < 0).all():
        return None
    if len(set(found := places[places >= 0].tolist())) < len(found):
        raise InputError(f"{subject.name} labels a channel twice. Keep one entry for each channel.")
    return places


def _bare(name: str) -> str:
    return re.sub(r"\s*[\[(][^\[(]*[\])]$", "", name).strip().casefold()


def _check_covariance(name: str, matrix: np.ndarray, tolerance: float) -> None:
    deviation = np.sqrt(np.diag(matrix))
    # Judged as correlations, so that a channel in volts does not hide a fault in one in per unit.
    scale = np.where(deviation > 0, deviation, 1.0)
    correlation = matrix / scale / scale[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise InputError(
            f"A matrix given as {name} is a covariance and must be symmetric. Pass L @ L.T, not L."
        )
    if matrix[deviation == 0].any() or np.linalg.eigvalsh(correlation)[0] < -tolerance * len(matrix):
        raise InputError(
            f"A covariance given as {name} must be positive semidefinite, and this one has a negative "
            "eigenvalue. Check its off-diagonal entries."
        )


def _from_array(subject: Subject, given: Any, places: np.ndarray | None = None) -> np.ndarray:
    """Standard deviations, or a covariance if it has correlations, for all the record's channels."""
    name, array = subject.name, numbers(subject.name, given)
    if array.ndim >= 2:
        sizes = (subject.states, subject.width) if places is None else (len(places),)
        if array.shape not in [(size, size) for size in sizes]:
            size = subject.states
            raise InputError(
                f"{name} has shape {array.shape}, but {size} channels need one number, {size} standard "
                f"deviations or a {size} × {size} covariance."
            )
        if (np.diag(array) < 0).any():
            raise InputError(
                f"A covariance given as {name} cannot have a negative diagonal. Check its variances."
            )
        if np.count_nonzero(array) == np.count_nonzero(np.diag(array)):
            array = np.sqrt(np.diag(array))
    if places is None:
        places = subject.places(subject.states if array.size == 1 else len(array))
    full = np.zeros((subject.width,) * max(array.ndim, 1))
    if array.ndim == 2:
        _check_covariance(name, array, 1e-6 if np.asarray(given).dtype == np.float32 else 1e-10)
        full[np.ix_(places, places)] = (array + array.T) / 2
    else:
        full[places] = array
    return full


def _from_labelled(subject: Subject, given: Any, warnings: list[str]) -> Groups | np.ndarray:
    """A pandas Series or DataFrame. Labels of channels that the record lacks are passed over."""
    labels, values = list(given.keys()), np.asarray(given)
    if values.ndim == 2 and (rows := list(given.index)) != labels:
        if len(rows) == len(labels) and set(rows) == set(labels):
            values = np.asarray(given.loc[labels])
        elif rows != list(range(len(rows))):
            raise InputError(
                f"A DataFrame given as {subject.name} is a covariance, so its rows and columns need the same "
                "labels. For standard deviations, give a Series or a dict."
            )
    places = _label_places(subject, labels)
    if places is None or values.shape != (len(labels),) * values.ndim:
        if any(isinstance(label, str) for label in labels):
            warnings.append(f"No label of {subject.name} is a channel's name, so it was read by position.")
        return parse(subject, values.tolist() if values.dtype == object else values, warnings)
    kept = np.flatnonzero(places >= 0)
    if values.dtype == object and values.ndim == 1:
        return by_name(subject, [(subject.record.channels[places[k]], values[k]) for k in kept])
    if subject.name == "sigma":
        require_states(subject, places[kept])
    return _from_array(subject, values[np.ix_(*[kept] * values.ndim)], places[kept])


def require_states(subject: Subject, covered: np.ndarray) -> None:
    missing = np.ones(subject.width, bool)
    missing[covered] = False
    if missing[: subject.states].any():
        raise InputError(
            f"sigma has no value for {named(subject.record, np.flatnonzero(missing[: subject.states]))}. "
            "Name them too, or add *=VALUE for the rest (*=difference estimates them)."
        )


def parse(subject: Subject, given: Any, warnings: list[str]) -> Groups | np.ndarray:
    """Any form of sigma, gain or offset: numbers for all channels, or entries still to be worked out."""
    if isinstance(given, Mapping):
        return by_name(subject, list(given.items()))
    if hasattr(given, "keys") and hasattr(given, "index"):
        return _from_labelled(subject, given, warnings)
    if isinstance(given, str):
        if "=" in given:
            return by_name(subject, pairs(subject, given.split(",")))
        if re.fullmatch(r"\d+,0\d+%?", given):
            raise InputError(
                f"{subject.name} {given!r} has a decimal comma. Write {given.replace(',', '.')}."
            )
        given = given.split(",")
    if isinstance(given, list | tuple) and any(isinstance(item, str) for item in given):
        return in_order(subject, given)
    # A map of the noise, in the shape of a snapshot. A covariance has a row for each pixel.
    if len(grid := getattr(subject.record, "shape", ())) > 1 and getattr(given, "shape", None) == grid:
        given = np.ravel(given)
    return _from_array(subject, given)
