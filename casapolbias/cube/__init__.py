"""Going through a cube in chunks, in threads or on a cluster."""
