"""The figures of one row, from the stored modes of its records.

An entry describes one record. Each of its modes is a list: frequency and damping, the lower ends of their
intervals, the upper ends, the flags and the verdict.
"""

import numpy as np

from koopjax._results.mode_flags import DOUBTS


def _poles(points: np.ndarray) -> np.ndarray:
    """Return exponents over 2π, from pairs of frequency and damping."""
    return points[..., 0] * (1j - points[..., 1] / np.sqrt(1 - points[..., 1] ** 2))


def _trusted(entry: dict) -> np.ndarray:
    """The numbers of the modes with no doubting flag. A tone that is no mode of the system is left out."""
    undamped = min(damping for _, damping in entry["truth"]) < 0.02
    kept = [m for m in entry["modes"] if not DOUBTS & set(m[6]) and (undamped or "sustained" not in m[6])]
    return np.reshape([mode[:6] for mode in kept], (-1, 6))


def _holds(modes: np.ndarray, truth: np.ndarray) -> np.ndarray:
    return (modes[..., 2:4] <= truth) & (truth <= modes[..., 4:6])


def _dominant(entry: dict) -> np.ndarray | None:
    """The trusted mode that stands for the dominant one: within a fifth of it, and nearer to no other."""
    modes = _trusted(entry)
    pole = _poles(np.array(entry["dominant"]))
    away = np.abs(_poles(modes) - pole)
    others = np.abs(_poles(modes)[:, None] - _poles(np.array(entry["truth"]))).min(axis=1)
    mine = (away < 0.2 * abs(pole)) & (away <= others + 1e-12)
    return modes[mine][away[mine].argmin()] if mine.any() else None


def _of_dominant(entries: list[dict]) -> list[str]:
    """Return the coverage, error and width for the dominant mode, where it is found without doubt."""
    found = [(mode, entry) for entry in entries if (mode := _dominant(entry)) is not None]
    parts = [f"dominant unflagged {len(found) / len(entries):.1%}"]
    if not found:
        return parts
    modes = np.array([m for m, _ in found])
    truth = np.array([e["dominant"] for _, e in found])
    errors = modes[:, :2] - truth
    halves = (modes[:, 4:6] - modes[:, 2:4]) / 2
    parts.append("held {:.1%} {:.1%}".format(*_holds(modes, truth).mean(axis=0)))
    parts.append("rms error {:.4f} Hz {:.2f} points".format(*np.sqrt(np.mean(errors**2, axis=0)) * [1, 100]))
    # The factor by which every interval could shrink, and still hold 95%.
    parts.append("width over need {:.2f} {:.2f}".format(*1 / np.quantile(abs(errors / halves), 0.95, axis=0)))
    if np.isfinite(seconds := entries[0]["seconds"]):
        bound = np.sqrt(truth[:, 1] / (2 * np.pi * truth[:, 0] * seconds))
        parts.append(f"error over bound {np.sqrt(np.mean((errors[:, 1] / bound) ** 2)):.2f}")
    return parts


def _of_all(entries: list[dict]) -> list[str]:
    """Each trusted mode against the nearest true one, and against any."""
    held = []
    missed = []
    astray = []
    for entry in entries:
        modes = _trusted(entry)
        truth = np.array(entry["truth"])
        held.append(_holds(modes, truth[np.abs(_poles(modes)[:, None] - _poles(truth)).argmin(axis=1)]))
        each = _holds(modes[:, None], truth)
        missed.append(~each.all(axis=2).any(axis=1))
        astray.append(~each[..., 0].any(axis=1))
    if not len(every := np.vstack(held)):
        return []
    shares = every.mean(axis=0), np.concatenate(astray).mean(), np.concatenate(missed).mean()
    return [
        f"unflagged modes a record {len(every) / len(entries):.1f}",
        "all held {:.1%} {:.1%}".format(*shares[0]),
        "no true frequency {:.1%}, no true mode in both {:.1%}".format(*shares[1:]),
    ]


def _of_verdicts(entries: list[dict]) -> list[str]:
    """Return the false alarms if all modes are well damped, or else the true alarms of a fixed grid."""
    below = [np.array([mode[0] for mode in entry["modes"] if mode[7] == "below"]) for entry in entries]
    if all(min(damping for _, damping in entry["truth"]) > 0.05 for entry in entries):
        natural = [any(m[7] == "below" and "sustained" not in m[6] for m in e["modes"]) for e in entries]
        return [f"any below {np.mean([len(b) > 0 for b in below]):.1%}, not sustained {np.mean(natural):.1%}"]
    if entries[0]["truth"] != entries[-1]["truth"]:
        return []
    return [
        f"{f:.3f} Hz at {z:.2%} below {np.mean([(abs(b - f) < 0.01).any() for b in below]):.0%}"
        for f, z in entries[0]["truth"]
        if z < 0.0225
    ]


def summary(entries: list[dict]) -> str:
    parts = [f"{len(entries)} records", *_of_dominant(entries)]
    if not entries[0]["alone"] and entries[0]["model"] != "pyoma":
        parts += _of_all(entries) + _of_verdicts(entries)
    parts.append(f"ringdown model {np.mean([entry['model'] == 'ringdown' for entry in entries]):.0%}")
    return "; ".join([*parts, f"{np.median([entry['cpu'] for entry in entries]):.2f} CPU s"])
