"""The four tasks, from their parameters to their outputs."""
