"""What the engine maps over chunks: the noise pass, maps, the band and sums."""
