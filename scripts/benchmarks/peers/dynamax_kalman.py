"""The filter of a damped Fourier flow, given tracks, as a model for Dynamax.

The state holds the real and the imaginary part of each mode in turn. As in torchlda, the
observation matrices are built from the tracers' positions while the clock runs. The filters return
only their means, so that XLA drops the likelihood and stores no covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from dynamax.linear_gaussian_ssm import ParamsLGSSMInfo, lgssm_filter, lgssm_info_filter
from dynamax.linear_gaussian_ssm.inference import make_lgssm_params
from dynamax.utils.utils import psd_solve
from jax import Array


class Law(NamedTuple):
    """The damping and the noise of each of M modes."""

    damping: Array
    noise: Array


class Experiment(NamedTuple):
    """The modes' shapes, and what L tracers did in T steps."""

    wavevectors: Array  # [M, 2]
    polarisation: Array  # complex [M, 2]
    position: Array  # [T, L, 2]
    displacement: Array  # [T, L, 2]
    tracer_noise: Array
    dt: Array


class Model(NamedTuple):
    """A linear Gaussian model whose matrices, but for `H`, are diagonal and held as vectors."""

    equilibrium: Array  # the variance at the start
    F: Array
    Q: Array
    H: Array
    R: Array
    velocities: Array


class Estimate(NamedTuple):
    """The mean at the end of each step, `[T, 2M]`, and the log-likelihood of the velocities."""

    means: Array
    log_likelihood: Array


Form = Callable[[Model], Estimate]


def discretise(law: Law, experiment: Experiment) -> Model:
    """Return the exact transition of a step, and the measurement of the tracers' velocities."""
    equilibrium = jnp.repeat(law.noise**2 / (4 * law.damping), 2)
    decay = jnp.repeat(law.damping * experiment.dt, 2)
    steps = len(experiment.position)
    velocities = experiment.displacement.reshape(steps, -1) / experiment.dt

    # A mode and its conjugate give the velocity `2 Re(û r exp(i k·x))`.
    phase = (experiment.position @ experiment.wavevectors.T)[:, :, None, :]
    waves = 2 * experiment.polarisation.T * jax.lax.complex(jnp.cos(phase), jnp.sin(phase))
    H = jnp.stack([waves.real, -waves.imag], -1).reshape(*velocities.shape, -1)
    return Model(
        equilibrium=equilibrium,
        F=jnp.exp(-decay),
        Q=-equilibrium * jnp.expm1(-2 * decay),
        H=H,
        R=jnp.full(velocities.shape[-1], experiment.tracer_noise**2 / experiment.dt),
        velocities=velocities,
    )


def _with_covariances(model: Model, R: Array) -> Estimate:
    parameters = make_lgssm_params(
        initial_mean=jnp.zeros_like(model.F),
        initial_cov=jnp.diag(model.equilibrium),
        dynamics_weights=jnp.diag(model.F),
        dynamics_cov=jnp.diag(model.Q),
        emissions_weights=model.H,
        emissions_cov=R,
    )
    posterior = lgssm_filter(parameters, model.velocities)
    return Estimate(model.F * posterior.filtered_means, posterior.marginal_loglik)


def in_observation_space(model: Model) -> Estimate:
    """Filter with a full `R`, for which Dynamax factorises the innovation's covariance."""
    return _with_covariances(model, jnp.diag(model.R))


def in_state_space(model: Model) -> Estimate:
    """Filter with a diagonal `R`, for which Dynamax uses Woodbury's identity."""
    return _with_covariances(model, model.R)


def in_information_form(model: Model) -> Estimate:
    """Filter with precisions in the place of covariances."""
    width = len(model.F)
    value_count = len(model.R)
    parameters = ParamsLGSSMInfo(
        initial_mean=jnp.zeros(width),
        initial_precision=jnp.diag(1 / model.equilibrium),
        dynamics_weights=jnp.diag(model.F),
        dynamics_precision=jnp.diag(1 / model.Q),
        dynamics_input_weights=jnp.zeros((width, 0)),
        dynamics_bias=jnp.zeros(width),
        emission_weights=model.H,
        emission_precision=jnp.diag(1 / model.R),
        emission_input_weights=jnp.zeros((value_count, 0)),
        emission_bias=jnp.zeros(value_count),
    )
    posterior = lgssm_info_filter(parameters, model.velocities)
    means = jax.vmap(psd_solve)(posterior.filtered_precisions, posterior.filtered_etas)
    return Estimate(model.F * means, posterior.marginal_loglik)


def means(form: Form, law: Law, experiment: Experiment) -> Array:
    """Return the mean at the end of each step, `[T, 2M]`."""
    return form(discretise(law, experiment)).means


def gradient(form: Form, law: Law, experiment: Experiment) -> Array:
    """Return the log-likelihood's gradient in the damping and in the noise, `[2, M]`."""

    def log_likelihood(law: Law) -> Array:
        return form(discretise(law, experiment)).log_likelihood

    return jnp.stack(jax.grad(log_likelihood)(law))


FORMS = {
    "observation": in_observation_space,
    "state": in_state_space,
    "information": in_information_form,
}
