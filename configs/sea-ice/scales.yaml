# This config follows Chen, Fu and Manucharyan (2021): Section 5.3 and Figure 10. The paper's length
# is days=50.
version: 1
description: Velocity and vorticity by scale, under large and small floes
class: SeaIceExperiment
ocean: QuasiGeostrophicFlow
wind: StochasticWind
floes: {class: Floes.random, count: 30, radii: [8, 18]}
fixes: {error: 0.3, angle_error: 0.349}
filter: {class: LETKF, members: 200, radius: 38}
days: 30
burn_in: 10
seeds: 3
sweep:
  size:
    small: {floes.radii: [4, 7]}
    standard: {}
    large: {floes.radii: [21, 27]}
checks:
  - claim: Velocity is recovered better than vorticity
    score: velocity_rmse
    relative_to: [{score: vorticity_rmse}]
    at_most: 1
  - claim: Small floes see small scales better
    score: small_scale_rmse
    where: {size: small}
    relative_to: [{size: large}]
    at_most: 1
  - claim: Large floes see large scales better
    score: large_scale_rmse
    where: {size: large}
    relative_to: [{size: small}]
    at_most: 1
figures:
  - name: figure-10
    x: wavenumber
    y: [velocity_correlation_up_to, vorticity_correlation_up_to]
    colour: size
  - {name: bands, x: size, y: [large_scale_rmse, small_scale_rmse]}
