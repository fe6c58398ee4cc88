"""The set-up of any fit. A route poses it and gives its samplers; the theory is the same for all."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._dmd.basis import WhiteningTransform
from .._dmd.gram.fit import Solvers
from .._dmd.snapshots import Snapshots
from .._theory import second_order, spectral
from .._theory.gram import propagation
from ..linalg._batches import in_batches
from . import calibration, curvature, routes, shapes, spectrum
from .program import Plan, Program, Theory

_BATCH_ELEMENTS = {"cpu": 2**18}


def _variances(
    frame: WhiteningTransform,
    reference: spectral.Eigendecomposition | None,
    route: routes.Route,
    moments: propagation.Moments,
    most: int,
) -> tuple[Array, Array]:
    """Both parts of each element's variance, and the moments of each eigenvalue, in one compiled loop."""
    (k, p), fresh = frame.mean.shape, route.fresh
    half = -(-k // 2)
    # Two rows of K share a call, as its real and its imaginary part.
    rows = jnp.pad(route.inflate(frame.left), ((0, k % 2), (0, 0)))
    u, v = rows[:half] + 1j * rows[half:], frame.right.T[p - fresh :].astype(complex)
    places = np.indices((half, fresh)).reshape(2, -1)
    if reference is not None:
        u = jnp.concatenate([u, route.inflate(jnp.pad(reference.left, ((0, 0), (k - p, 0))))])
        v, places = jnp.concatenate([v, reference.right]), np.c_[places, np.arange(p) + np.c_[[half, fresh]]]
    found = in_batches(lambda i, j: moments(u[i], v[j]), most)(*jnp.asarray(places))
    elements = found[: half * fresh, :2].transpose(2, 1, 0).reshape(3, 2 * half, fresh)[:, :k]
    return jnp.pad(elements, ((0, 0), (0, 0), (p - fresh, 0))), found[half * fresh :].sum(axis=2)


def set_up(program: Program, data: Snapshots, sigma: Array) -> tuple[Theory, Plan]:
    model = program.model
    route = (routes.of_snapshots if model.wide else routes.of_features)(program, data, sigma)
    fit, frame = route.sampler.fit, route.frame
    (k, p), most = frame.mean.shape, _BATCH_ELEMENTS.get(program.platform, 2**22) // route.size

    def deviation(delta: Any) -> Array:
        return fit.deviation(model, delta, Solvers())[0]

    drift, moments = propagation.linearize(deviation, route.drift, route.law)
    reference = None if program.eigensolver is None else spectral.decompose(frame)
    parts, of_eigenvalues = _variances(frame, reference, route, moments, most)
    variance = jnp.maximum(parts.sum(axis=0), 0)
    if route.excess is not None:
        variance = route.excess(variance)

    targets, values, vectors = None, None, None
    if reference is not None:
        real, imaginary, product = of_eigenvalues.T
        values = spectral.eigenvalue_theory(
            reference, jnp.diag(real + imaginary), real - imaginary + 2j * product
        )
        values = curvature.checked(program, route, reference, values)
        if program.eigenvectors:

            def power(u: Array, v: Array) -> Array:
                return moments(route.inflate(jnp.pad(u, (k - p, 0))[None])[0], v)[:2].sum()

            vectors = spectral.eigenvector_theory(
                frame.state, reference, power, lambda one: in_batches(one, most)
            )
        targets = spectrum.Targets(reference, values, None if vectors is None else vectors.mean)

    theory = Theory(
        route.observed,
        frame.mean + frame.left @ second_order.zero_with_gradient_of(drift) @ frame.right,
        variance,
        route.noise_share,
        values,
        vectors,
        basis=route.basis,
        load=route.load,
    )
    if model.rank is not None:
        theory = theory._replace(
            turn=propagation.standard_deviation(lambda delta: fit.turn(model, delta), route.drift, route.law)
        )
    if not model.textbook_noise:
        theory = theory._replace(
            sources=jnp.stack([variance - parts[2], parts[2], 0 * variance, 0 * variance])
        )
    if route.miscalibrated is not None:
        theory = calibration.added(program, theory, route, targets)
    if program.shapes and targets is not None:
        theory = theory._replace(shapes=shapes.law(program, route, targets))
    return theory, Plan(route.faster or route.sampler, frame, targets)
