"""A linear, Gaussian flow on a ring, and its exact filter and smoother in NumPy."""

import numpy as np
import scipy.stats
import torch

import torchlda as lda


class Ring(lda.Flow):
    """`x ← A x + noise w`, once in each unit of time."""

    def __init__(self, width=5, noise=0.0):
        super().__init__(width, dt=1.0, noises=width * (noise > 0), places=torch.arange(width), domain=width)
        eye = torch.eye(width)
        self.register_buffer("matrix", 0.7 * eye + 0.3 * eye.roll(1, 0) - 0.2 * eye.roll(-1, 0))
        self.noise = noise

    def sample(self, noise, time):
        return 1 + noise

    def forward(self, state, time, dt, noise):
        return state @ self.matrix.T + (self.noise * noise if self.noises else 0)


def exact(flow, H, error, values, mean=None, covariance=None):
    """Every time's mean `[T + 1, n]` and covariance given all `values` `[T, P]`, and their log density.

    It conditions the joint Gaussian of all the states once, and has no recursion in common with a filter.
    """
    A, n, T = flow.matrix.numpy(), flow.width, len(values)
    mean, covariance = np.ones(n) if mean is None else mean, np.eye(n) if covariance is None else covariance
    power = [np.linalg.matrix_power(A, k) for k in range(T + 1)]
    response = np.block([[power[t - s] if s <= t else 0 * A for s in range(T + 1)] for t in range(T + 1)])
    sources = np.diag(np.r_[np.zeros(n), np.full(n * T, flow.noise**2)])
    sources[:n, :n] = covariance
    mean, joint = response[:, :n] @ mean, response @ sources @ response.T
    seen = ~np.isnan(values.ravel())
    rows, data = np.kron(np.eye(T + 1)[1:], H)[seen], values.ravel()[seen]
    S = rows @ joint @ rows.T + np.diag(np.broadcast_to(error, values.shape).ravel()[seen] ** 2)
    gain, density = joint @ rows.T @ np.linalg.inv(S), scipy.stats.multivariate_normal(rows @ mean, S).logpdf(data)
    mean, joint = mean + gain @ (data - rows @ mean), (joint - gain @ rows @ joint).reshape(T + 1, n, T + 1, n)
    return mean.reshape(T + 1, n), np.einsum("titj->tij", joint), density
