"""`polflux`: from apertures to tables."""
