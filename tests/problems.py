"""Small problems that several test modules share, and their brute-force solution."""

import numpy as np
import scipy.linalg
import scipy.stats
import torch

import torchlda as lda


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def turbulent_twin(kmax=2, count=8, noise=0.25, steps=60, dt=0.002, **options):
    flow = lda.LinearFlow.turbulent(lda.IncompressibleBasis(kmax))
    tracers = lda.Tracers(count, noise)
    options.setdefault("generator", seeded())
    return flow, tracers, lda.simulate(flow, tracers, steps=steps, dt=dt, **options)


class Tiny:
    """Three oscillating, forced modes and a background, seen by three tracers that come and go.

    The dense solution shares no code with the filters. It builds the joint Gaussian of all states
    and all observations from matrix exponentials, and conditions once.
    """

    SIZE = (3.0, 5.0)
    WAVENUMBERS = np.array([[1, 0], [1, -2], [0, 1], [0, 0]])
    DT = np.array([0.1, 0.3, 0.05, 0.2, 0.6, 0.1])
    NOISE = np.array([0.3, 0.2, 0.5])

    def __init__(self, slip=False):
        rng = np.random.default_rng(1)
        self.slip = slip
        self.modes = 7 if slip else 4  # the flow's four, and then the slip of each tracer
        self.damping, self.sigma = rng.uniform(0.3, 1.5, (2, 7))
        self.frequency = rng.uniform(-3, 3, 7)
        self.forcing = rng.normal(size=7) + 1j * rng.normal(size=7)
        self.r = rng.normal(size=(4, 2)) + 1j * rng.normal(size=(4, 2))
        self.r[3] = [0.5, -0.5j]
        self.position = rng.uniform(-4, 9, (6, 3, 2))
        self.displacement = rng.normal(size=(6, 3, 2)) * 0.4
        self.mask = np.array(
            [[1, 1, 0], [1, 0, 0], [0, 0, 0], [1, 1, 1], [0, 1, 1], [0, 1, 1]], bool
        )

    def model(self):
        def process(part):
            values = (
                torch.tensor(x[part])
                for x in (self.damping, self.sigma, self.frequency, self.forcing)
            )
            return lda.OrnsteinUhlenbeck(len(self.damping[part]), *values)

        basis = lda.Basis(torch.tensor(self.WAVENUMBERS), torch.tensor(self.r), self.SIZE).double()
        tracers = lda.Tracers(
            3, torch.tensor(self.NOISE), process(slice(4, 7)) if self.slip else None
        )
        return lda.LinearFlow(basis, process(slice(4))), tracers

    def observations(self):
        seen = self.mask[..., None]
        position = np.where(seen, self.position, np.nan)
        displacement = np.where(seen, self.displacement, np.nan)
        starts = 7 + np.cumsum(self.DT) - self.DT
        values = (starts, self.DT, position, displacement, self.mask)
        return lda.Observations(*map(torch.tensor, values))

    def dense(self, steps=6):
        """Return the mean `[7, K]`, the covariance `[7, K, 7, K]` and the log-likelihood.

        They are of the K real values at all seven times, given the first `steps` steps.
        """
        K = 2 * self.modes
        edges = np.r_[0, np.cumsum(self.DT)]
        blocks = [[[-d, -w], [w, -d]] for d, w in zip(self.damping, self.frequency, strict=True)]
        drift = scipy.linalg.block_diag(*blocks)[:K, :K]
        diffusion = np.diag(np.repeat(self.sigma**2 / 2, 2)[:K])
        stationary = scipy.linalg.solve_continuous_lyapunov(drift, -diffusion)
        mean = np.tile(-np.linalg.solve(drift, self.forcing.view(float)[:K]), 7)

        def lagged(lag):
            return scipy.linalg.expm(drift * lag) @ stationary if lag >= 0 else lagged(-lag).T

        covariance = np.block([[lagged(s - t) for t in edges] for s in edges])
        rows = []
        data = []
        variance = []
        for step, tracer in np.argwhere(self.mask[:steps]):
            wave = np.exp(2j * np.pi * self.WAVENUMBERS @ (self.position[step, tracer] / self.SIZE))
            for axis in range(2):
                row = np.zeros((7, K))
                row[step, 0:8:2] = 2 * (self.r[:, axis] * wave).real
                row[step, 1:8:2] = 2 * (1j * self.r[:, axis] * wave).real
                if self.slip:
                    row[step, 8 + 2 * tracer + axis] = 1
                rows.append(row.ravel())
                data.append(self.displacement[step, tracer, axis] / self.DT[step])
                variance.append(self.NOISE[tracer] ** 2 / self.DT[step])
        H = np.array(rows)
        S = H @ covariance @ H.T + np.diag(variance)
        gain = covariance @ H.T @ np.linalg.inv(S)
        log_likelihood = scipy.stats.multivariate_normal(H @ mean, S).logpdf(data)
        mean = mean + gain @ (data - H @ mean)
        covariance = covariance - gain @ H @ covariance
        return mean.reshape(7, K), covariance.reshape(7, K, 7, K), log_likelihood
