"""Images as the tasks see them, whatever their format: axes, channels, beams and Stokes planes."""
