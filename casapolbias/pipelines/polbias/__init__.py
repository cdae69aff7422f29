"""The task `polbias`."""
