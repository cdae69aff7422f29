"""Tools for plain arrays: windows, statistics, smoothing, beams and units."""
