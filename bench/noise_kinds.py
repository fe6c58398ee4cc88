"""The study `noise_kinds`, one kind of sensor error at a time, against white Gaussian noise.

python bench/noise_kinds.py
"""

import tomllib

import numpy as np
from cases import table

import koopjax
from koopjax._cli.request import shipped
from koopjax._examples.simulate import SYSTEMS

_KINDS = ("noise_filter", "distribution", "gain", "offset")


def main() -> None:
    study = tomllib.loads(shipped()["noise_kinds"].read_text(encoding="utf-8"))
    record, kinds = SYSTEMS[study.pop("simulate")](), [{name: study.pop(name)} for name in _KINDS]
    kinds[1:1] = [{"noise_filter": "ar:0.9"}, {"distribution": "outliers:0.01:10"}]

    def spreads(**kind: object) -> list[np.ndarray]:
        result = koopjax.validate(record, **study, **kind)
        law = result.eigenvalues.empirical
        mode = np.argmax(law.mean.imag > 0)
        return [
            np.sqrt(part)
            for part in (result.empirical.variance, law.frequency_variance[mode], law.damping_variance[mode])
        ]

    white, rows = spreads(), []
    for kind in kinds:
        elements, frequency, damping = (
            part / plain for part, plain in zip(spreads(**kind), white, strict=True)
        )
        name = " ".join(f"{key} {value}" for key, value in kind.items())
        rows.append(
            [name, f"{elements.min():.2f} to {elements.max():.2f}", f"{frequency:.2f}", f"{damping:.2f}"]
        )
    print(table(["standard deviation ÷ that of white noise", "elements of K", "frequency", "damping"], rows))


if __name__ == "__main__":
    main()
