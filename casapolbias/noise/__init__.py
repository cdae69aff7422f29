"""The noise of Q and U: its level σ, its shape across the map, and its autocorrelation ρ.

σ is measured by `level.measure_noise`, which is the place to start reading. The steps of a run are:

1. `sample` reads a bounded number of pixels of a channel's Stokes planes.
2. `shape` fits how σ varies across the map, and `blank` masks the sources.
3. `level` measures σ and ρ (a `correlation.Correlation`) on the blank sky that is left, and `wide_scales`
   looks for stripes, offsets and wide noise there.
4. `channels` does this for about eight channels, pools them, and extends the result to the whole cube.
5. `model` lets the user's parameters override the measurement. Its `NoiseModel` is what the estimators get.

`base_level` holds the fit behind the parameter `baseline`.

The words are those of docs/reference/methods.md. L, the correlation length, is the FWHM of ρ. The finest
scale is the difference along both axes at once between adjacent samples (`Sample.differences`). Sky only ever
adds power, and adds least at that scale; most rules here rest on that. Each rule is there for a kind of sky
that its comment names, and tests/arrays/test_noise_*.py simulate those skies.
"""
