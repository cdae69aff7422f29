"""The parameters that choose a part of an image: `region`, `box`, `chans` and `mask`."""
