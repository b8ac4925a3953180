items:
  - name: Algorithms 1 and 3
    shows: The spectrum from the exact filter, beside that from the diagonal one, at slope 5/3.
    config: mohamad-majda/kolmogorov
    claims:
      - 128 tracers recover the spectrum
  - name: Algorithms 2 and 3
    shows: The diagonal filter's spectrum. It is cheap enough to run at the paper's length.
    config: mohamad-majda/diagonal
    claims:
      - 128 tracers recover the spectrum
      - The error of the spectrum falls as tracers are added
      - The mean alone gives a worse spectrum
  - name: Table 1
    shows: The parameters of the flows and the filters.
  - name: Figure 1a
    shows: The spectrum's error at slope 5/3. The numbers are those of the conclusions in §7.2.2.
    config: mohamad-majda/kolmogorov
    claims:
      - 1. On a coarse grid, the diagonal filter is almost as good
      - 2. On the true grid, with few tracers, it is far worse
      - 3. With more tracers, it is comparable
      - 4a. With 128 tracers, it matches the exact filter with 16
      - 4b. With 16 tracers, it matches the exact filter with 2
      - 7. On a coarse grid, its spectrum can be the better one
  - name: Figure 1b
    shows: The same at slope 3.
    config: mohamad-majda/direct-cascade
    claims:
      - 128 tracers recover the spectrum
      - 1. On a coarse grid, the diagonal filter is almost as good
      - 2. On the true grid, with few tracers, it is far worse
      - 3. With more tracers, it is comparable
      - 4a. With 128 tracers, it matches the exact filter with 16
      - 4b. With 16 tracers, it matches the exact filter with 2
  - name: Figures 2 and 5
    shows: The spectra at slope 5/3.
    config: mohamad-majda/kolmogorov
    claims: &spectra
      - 5a. Both filters have too little energy at small scales
      - 5b. Both have too much at large scales
      - 6a. The diagonal filter's mean has less energy at large scales
      - 6b. It has more at small scales
  - name: Figure 3
    shows: The recovered flow, with 4 and 128 tracers.
    config: mohamad-majda/fields
    claims:
      - The exact filter's field is the closer one
  - name: Figures 4, 7a and 8a
    shows: The error of the mean at slope 5/3.
    config: mohamad-majda/kolmogorov
    claims: &means
      - The error of the mean falls as tracers are added
      - The diagonal filter's mean is a little worse
  - name: Figure 6
    shows: The spectra at slope 3.
    config: mohamad-majda/direct-cascade
    claims: *spectra
  - name: Figures 7b and 8b
    shows: The error of the mean at slope 3.
    config: mohamad-majda/direct-cascade
    claims: *means
  - name: Table 2
    shows: The parameters of the background flow and the forcing.
  - name: Figure 9
    shows: The diagonal filter in unforced, swept and forced flows.
    config: mohamad-majda/regimes
    claims:
      - The error of the spectrum falls as tracers are added
      - The error of the mean falls as tracers are added
      - A background flow makes no difference
      - Forcing helps to recover the spectrum from few tracers
  - name: Section 2.4
    shows: The aligned shear model, of which the paper has no figure.
    config: mohamad-majda/shear
    claims:
      - 128 tracers recover the spectrum from mean plus variance
      - The error of the mean falls as tracers are added
      - With 128 tracers the diagonal filter is near the exact one
  - name: Beyond the paper
    shows: The spectrum of 129² modes.
    config: mohamad-majda/large
    claims:
      - 2,048 tracers recover the spectrum
      - They recover the energy of the small scales
      - Their mean alone has nine tenths of the energy up to wavenumber 16
      - They give a better mean than 128 tracers
costs:  # each is scaled from the time of the size long
  mohamad-majda/direct-cascade: 3 hours
  mohamad-majda/kolmogorov: 7 hours
