"""Estimators of the polarised intensity P*. `table.ESTIMATORS` lists them, and `table` says how to add one.

- `block`: the pixels and the noise that an estimator is given, and the `Estimate` that it returns.
- `pixelwise`: the published estimators that look at one pixel.
- `mmf`: the modified median filter, for white noise.
- `adaptive`: the filter for correlated noise, and `spectral`. Its arithmetic is in `projection`, the noise
  covariances that it needs in `scales`, and its use of Stokes I in `guide`.
- `errors`: the errors of the angle, and of sums of P*.

The symbols are those of docs/reference/methods.md: P̂ = √(Q² + U²), z = (Q, U)/σ, and L is the FWHM of the
noise correlation ρ. N′ is the part of (Q, U) across an estimate's direction.
"""
