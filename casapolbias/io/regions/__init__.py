"""`region`, `box`, `chans` and `mask`."""
