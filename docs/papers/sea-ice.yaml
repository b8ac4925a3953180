items:
  - name: Table 1
    shows: The parameters, which are the defaults of `QuasiGeostrophicFlow` and `Floes`.
  - name: Figures 1, 3 and 4
    shows: A satellite image, a view of the simulated floes, and a diagram of the method.
  - name: Figure 2
    shows: The spectra of the ocean's energy and vorticity.
    config: sea-ice/spectra
    claims:
      - The energy peaks at wavenumber 2
      - The ocean is energetic up to wavenumber 6
      - Its vorticity counts up to wavenumber 13
      - Nearly no energy lies at 17 and beyond
      - Nearly no vorticity lies there
      - The current's speed is roughly 10 km/day
  - name: Figure 5
    shows: Linear models of the wind, with additive and multiplicative noise.
    config: sea-ice/wind
    claims:
      - Multiplicative noise gives the uniform wind its kurtosis
      - It gives the wave its fat tails, as a share of the true kurtosis
      - Additive noise leaves both Gaussian
      - The model has the true memory
  - name: Figure 8
    shows: The recovered ocean under 10 and 30 floes, and its lower layer.
    config: sea-ice/standard
    claims:
      - The correlation of speed is above 0.7 with 30 floes
      - It is above 0.5 with 10
      - The error is larger without angles, in standard errors
      - The 90 % intervals hold
      - The lower layer is recovered with skill
  - name: Figures 6 and 7
    shows: The floes' motion and the wind are recovered too.
    config: sea-ice/standard
    claims:
      - So is the floes' velocity
      - So is their spin
      - So is the wind
  - name: Figure 9, a and b
    shows: Skill against the number of floes.
    config: sea-ice/floes
    claims:
      - More floes are better
      - Without wind the skill is almost the same
      - 30 floes with angles do as well as 45 without
  - name: Figure 9, with fewer modes
    shows: The gain from the angles, with the 200 modes that the paper counts.
    config: sea-ice/angles
    claims:
      - With 200 modes and a larger ensemble, the angles raise the correlation by 8 %
  - name: Figure 9, c and d
    shows: Skill against the size of the ensemble.
    config: sea-ice/members
    claims:
      - More members are better
      - Beyond 200 there is little to gain
  - name: Figure 10
    shows: Skill by scale, for three sizes of floe and for positions alone.
    config: sea-ice/scales
    claims:
      - Velocity is recovered better than vorticity
      - Small floes see small scales better, in standard errors
      - Large floes see large scales better, in standard errors
      - Positions alone give the larger error in vorticity, in standard errors
  - name: Figures 11 and 12
    shows: Half the floes under a cloud.
    config: sea-ice/clouds
    claims:
      - The longer the cloud lasts, the worse the skill
      - The 90 % intervals widen to hold the larger error
  - name: Figure 13
    shows: The linear models as the truth too.
    config: sea-ice/linear-twin
    claims:
      - The skill is similar with a perfect model
  - name: Figures 14 and 15
    shows: Additive against multiplicative noise in the filter's wind.
    config: sea-ice/noise
    claims:
      - Hourly fixes are better than daily ones
      - Additive noise gives the larger error in the ocean, in standard errors
      - With hourly fixes, it has a tenth more error in the wind's extremes
  - name: Figure 14, under a real wind
    shows: The same under the ERA5 wind along one buoy.
    config: sea-ice/real-wind
    claims:
      - Additive noise gives the larger error in the ocean, in standard errors
      - Its error in the ocean is within 2 % of that of multiplicative noise
      - So is its error in the wind
  - name: Figure 16
    shows: Floes that collide.
    config: sea-ice/collisions
    claims:
      - About 15 of 30 floes, and 30 of 50 small ones, keep their track through a day
      - 30 colliding floes do about as well as 15 free ones
      - 50 small colliding floes do about as well as 30 free ones
  - name: Section 4.2
    shows: The paper's forecast of the floes, beside our faster one.
    config: sea-ice/reference
    claims:
      - The correlation is within 2.5 % of the reference's
      - So is the error in the floes' spin
  - name: Beyond the paper
    shows: What angles can add to the best linear filter.
    config: sea-ice/information
    claims:
      - At 20°, even the best linear filter gains under 3 % from the angles
      - 30 floes whose angles are known to 20° are worse than 45 without angles
      - At 1°, 20 floes with angles are as good as 30 without
  - name: Beyond the paper
    shows: A coarse two-layer ocean as the forecast model.
    config: sea-ice/beyond
    claims:
      - The correlation of speed passes 0.75 early
      - The correlation of speed reaches 0.80
      - The 90 % intervals hold
  - name: Beyond the paper
    shows: A learned forecast model.
    config: sea-ice/learned
    claims:
      - The correlation of speed passes 0.75 early
      - The correlation of speed reaches 0.90
      - The 90 % intervals hold
