"""Wideband cubes: RM synthesis, and the projection of each channel on the direction that the others predict.

`band` describes the channels, `synthesis` transforms them to Faraday depth, and `prediction` gives each
channel's direction. `sums` adds the channels up, `maps` turns the sums into products, and `job` runs all this
over a cube. `few_bands` replaces RM synthesis for two or three bands, and `fitting` fits spectra.

RMs and Faraday depths φ are in rad/m², λ² in m², and frequencies in Hz. z stands for Q + iU.
The methods are derived under "Wideband cubes" in docs/reference/methods.md.
"""
