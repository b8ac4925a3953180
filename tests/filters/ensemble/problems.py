"""A linear, Gaussian flow on a ring, and its exact filter and smoother in NumPy."""

import numpy as np
import scipy.stats
import torch

import torchlda as lda


class Ring(lda.Flow):
    """`x ← A x + noise w`, once in each unit of time."""

    def __init__(self, width=5, noise=0.0):
        noises = width if noise > 0 else 0
        super().__init__(width, dt=1.0, noises=noises, places=torch.arange(width), domain=width)
        eye = torch.eye(width)
        self.register_buffer("matrix", 0.7 * eye + 0.3 * eye.roll(1, 0) - 0.2 * eye.roll(-1, 0))
        self.noise = noise

    def sample(self, noise, time):
        return 1 + noise

    def forward(self, state, time, dt, noise):
        return state @ self.matrix.T + (self.noise * noise if self.noises else 0)


def exact(flow, H, error, values, mean=None, covariance=None):
    """Return each time's mean and covariance given all `values` `[T, P]`, and their log density.

    It conditions the joint Gaussian of all the states once, so it has no recursion in common with
    a filter. `mean` and `covariance` are those of the first state.
    """
    A = flow.matrix.numpy()
    n = flow.width
    T = len(values)
    mean = np.ones(n) if mean is None else mean
    covariance = np.eye(n) if covariance is None else covariance

    # All the states are a linear response to independent sources: the first state and the noises.
    power = [np.linalg.matrix_power(A, k) for k in range(T + 1)]
    response = np.block(
        [[power[t - s] if s <= t else 0 * A for s in range(T + 1)] for t in range(T + 1)]
    )
    sources = np.diag(np.r_[np.zeros(n), np.full(n * T, flow.noise**2)])
    sources[:n, :n] = covariance
    prior_mean = response[:, :n] @ mean
    P = response @ sources @ response.T

    seen = ~np.isnan(values.ravel())
    H_all = np.kron(np.eye(T + 1)[1:], H)[seen]
    y = values.ravel()[seen]
    R = np.diag(np.broadcast_to(error, values.shape).ravel()[seen] ** 2)
    S = H_all @ P @ H_all.T + R
    K = P @ H_all.T @ np.linalg.inv(S)

    means = (prior_mean + K @ (y - H_all @ prior_mean)).reshape(T + 1, n)
    joint = (P - K @ H_all @ P).reshape(T + 1, n, T + 1, n)
    log_density = scipy.stats.multivariate_normal(H_all @ prior_mean, S).logpdf(y)
    return means, np.einsum("titj->tij", joint), log_density
