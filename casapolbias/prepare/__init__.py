"""One chain from the input files to the cube that is corrected."""
