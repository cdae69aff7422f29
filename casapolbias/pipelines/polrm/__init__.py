"""The task `polrm`."""
