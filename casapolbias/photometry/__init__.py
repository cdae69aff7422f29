"""Polarised flux densities in apertures, and their errors.

`apertures` and `points` say which pixels are summed, and `sums` adds them up block by block, with the extra
sums of `limits` and `tangle`. `fluxes` turns the sums into fluxes, and `intervals` gives confidence intervals
and stacks. `spectra` fits the band of an aperture, `pitch` the field of a spiral, and `structure` the
dispersion of the angles.

σ is the noise of Q and of U, ρ its autocorrelation, P̂ = √(Q² + U²) the observed intensity and P* the
corrected one. The methods are derived under "Fluxes" in docs/reference/methods.md.
"""
