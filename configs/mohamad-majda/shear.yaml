# This config follows Mohamad and Majda (2018): Section 2.4. The paper gives no figures for this
# model, so it has the parameters of Table 1 and the background of Table 2b, and is held to the
# claims made of the full model.
version: 1
description: The aligned shear model under a fluctuating sweep, exact beside diagonal
flow:
  shear:
    class: LinearFlow.turbulent
    basis: {class: ShearBasis, kmax: 16}
    slope: 1.6666667
    damping: 0
  background: {class: LinearFlow.uniform, damping: 2, noise: 0.8}
tracers: {noise: 0.25}
steps: 8000
burn_in: 2000
chunk: 2000
seeds: 4
sweep:
  tracers.count: [1, 2, 4, 8, 16, 32, 64, 128]
  method:
    exact: {filter: ConditionalGaussianFilter}
    diagonal: {filter: ConstantDiagonalFilter}
sizes:
  full: {steps: 1050000, burn_in: 50000, every: 500, chunk: 5000, seeds: 1, compile: true}
checks:
  - claim: 128 tracers recover the spectrum from mean plus variance
    score: nrmsse
    where: {tracers.count: 128}
    at_most: 0.05
  - claim: The error of the mean falls as tracers are added
    score: nrmse
    along: tracers.count
    falls: true
  - claim: With 128 tracers the diagonal filter is near the exact one (ratio of NRMSE)
    score: nrmse
    where: {method: diagonal, tracers.count: 128}
    relative_to: [{method: exact}]
    at_most: 1.15
figures:
  - {name: skill, x: tracers.count, y: [nrmse, xc, nrmsse], colour: method, log: x}
  - name: spectra
    x: wavenumber
    y: [spectrum_true, spectrum_mean, spectrum_total]
    where: {tracers.count: [2, 8, 32, 128]}
    style: method
    columns: tracers.count
    log: xy
