items:
  - name: Algorithm 1
    shows: Parameters from tracks, started at the truth with 6 tracers
    config: chen-fu/settling
    claims: [The damping stays within, The noise stays within]
  - name: Figure 1
    shows: The errors of the estimated parameters
    config: chen-fu/estimation
    claims: [The error of the damping, The error of the noise, The energy spectrum, The stopping rule]
  - name: Figure 2
    shows: The recovered flow, with the true parameters
    config: chen-fu/incompressible
    claims: [The covariance describes the error]
  - name: Figure 3a and 3b
    shows: Skill against the number of tracers, with the true parameters
    config: chen-fu/incompressible
    claims: [RMSE, Correlation]
  - name: Figure 3a and 3b
    shows: The same with the estimated parameters, and the free run
    config: chen-fu/estimation
    claims:
      - RMSE with the estimated parameters
      - Correlation with the estimated parameters
      - RMSE of the free run falls from 6 to 24 tracers
      - RMSE of the free run (Figure 3a)
      - The free run is no worse than the worst published one
  - name: Figure 3c and 3d
    shows: The information that the tracers give
    config: chen-fu/information
    claims:
      - Signal as plotted
      - Dispersion as plotted, less the 1.81 of the mode k = 0
      - RMSE with the authors' eigenvectors
  - name: Figure 3d
    shows: The dispersion grows as log L
    config: chen-fu/incompressible
    claims: [Dispersion is linear in log L]
  - name: Figure 4a
    shows: The diagonal filters in incompressible flow
    config: chen-fu/approximate
    claims:
      - RMSE of the full filter
      - RMSE of the diagonal filter
      - RMSE of the constant diagonal filter
      - Correlation of the full filter
      - Correlation of the diagonal filter
      - Correlation of the constant diagonal filter
      - The full filter's covariance describes its error (normalised error)
      - The diagonal filters have a larger RMSE than the full one (ratio, on the same flows)
      - The diagonal filters are overconfident (normalised error)
      - Signal of the full filter
      - Dispersion of the full filter, less the 1.81 of the mode k = 0
      - Dispersion of the diagonal filter, less the 1.81 of the mode k = 0
      - Dispersion of the constant diagonal filter
  - name: Figure 4b
    shows: The diagonal filters in shallow water
    config: chen-fu/shallow-water
    claims:
      - The approximate filters lose more than in incompressible flow (ratio of their losses)
      - Signal of the full filter
      - Dispersion of the full filter
      - Signal of the diagonal filter
      - Dispersion of the diagonal filter
      - Dispersion of the constant diagonal filter
  - name: Figure 4c and 4d
    shows: The balanced and the gravity modes apart
    config: chen-fu/shallow-water
    claims: [Gravity modes are recovered worse than balanced ones (in standard errors)]
  - name: Figure 5
    shows: Three modes over time, with and without gravity waves
    config: chen-fu/shallow-water
    claims: [Gravity modes make the balanced ones harder to recover (ratio of RMSE)]
  - name: Figures 6 and 7
    shows: Two moments of one shallow-water run, as examples
  - name: Figure 8a
    shows: Random subsets in incompressible flow
    config: chen-fu/subsets
    claims: [Subsets of 3 to 6 lower the RMSE by a twentieth or more (ratio of RMSE)]
  - name: Figure 8b to 8d
    shows: Random subsets in shallow water
    config: chen-fu/subsets-shallow-water
    claims:
      - Subsets of 3 or more beat the full filter with that many tracers (ratio of RMSE)
      - The same for the balanced modes
      - The same for the gravity modes
  - name: Figure 9
    shows: Random subsets with and without the prefactor
    config: chen-fu/subsets
    claims:
      - Subsets of 3 or more beat the full filter with that many tracers (ratio of RMSE)
      - With one tracer at a time, the prefactor amplifies noise (RMSE over that without it)
  - name: Figure 10
    shows: The two regimes of the topographic model
    config: chen-fu/regimes
    claims:
      - In regime I the waves are nearly Gaussian (kurtosis of ψ₁ and ψ₂)
      - In regime II the waves have fat tails (kurtosis of ψ₁ and ψ₂)
      - In regime II the waves are strong while u is eastward (ratio of their energies)
  - name: Figure 11
    shows: Ensemble and linear filters on the topographic model
    config: chen-fu/topographic
    claims:
      - The full EnKBF is best (RMSE of the others over its own)
      - The linear models have an RMSE under 0.3 with more than 6 tracers
      - Algorithm 1 improves on its first guess
  - name: Figures 12 and 13
    shows: The series and three moments of one such run, as examples
  - name: Figure 14
    shows: The spectrum that the data-driven model finds
    config: chen-fu/data-driven
    claims: [Most of the estimated eddy energy is on ky = 0]
  - name: Figures 15, 16 and 17
    shows: The series and three moments of data-driven runs, as examples
  - name: Figure 18, K = 6
    shows: The skill of the data-driven model
    config: chen-fu/data-driven
    claims:
      - RMSE under 0.3 with more than 6 tracers, on the model as run
      - RMSE under 0.3 with 8 tracers, on the model as printed
  - name: Figure 18, K = 7
    shows: The same with more modes than the truth has
    config: chen-fu/data-driven-7
    claims:
      - Most of the estimated eddy energy is on ky = 0
      - RMSE under 0.3 with more than 6 tracers, on the model as run
      - RMSE under 0.3 with 8 tracers, on the model as printed
  - name: Beyond the paper
    shows: Maximum likelihood
    config: chen-fu/likelihood
    claims:
      - The noise is within 2 %
      - Both estimate the noise to within a quarter
      - Maximum likelihood estimates the noise better
      - The filter does as well
costs:
  chen-fu/data-driven-7: 1 hour
