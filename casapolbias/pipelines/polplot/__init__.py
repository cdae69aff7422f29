"""The task `polplot`. Its figures are drawn by `plots`."""
