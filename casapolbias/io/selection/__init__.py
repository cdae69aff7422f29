"""What `region`, `box`, `chans` and `mask` choose."""
