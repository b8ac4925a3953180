"""Filters and smoothers in closed form, for linear flows.

Given the tracks, the displacements are linear in the flow's M complex modes, so the posterior is
Gaussian and a Kalman filter finds it. As in Chen and Fu (2023), its mean is `μ` and its covariance
is `R`. Matrices act on the modes in real form, which is `(Re û₁, Im û₁, Re û₂, ...)`. Each
observation is divided by its noise, so the model of one step is

    z ← F z + offset + noise of covariance Q
    y = H z + noise of covariance I

To read the Kalman filter, start with these:

- `state.predict` is the predict step.
- `evidence.ObservationRows.condition` is the update.
- `evidence.Information.condition` is the same update in information form.
- `conditional.ConditionalGaussianFilter.step` puts the two together.
- `series` takes many small windows at once, by the same equations.
- `smoother.Smoother.forward` is the smoother's backward step.
- `euler.EulerFilter.step` is the paper's equation (6), as printed.
"""
