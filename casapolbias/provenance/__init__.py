"""The record of a run in its products' headers, and the replay of that run."""
