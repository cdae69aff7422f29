"""The task `polflux`, and all that serves only it."""
