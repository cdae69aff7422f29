"""`polplot`: from an earlier run to figures and vectors."""
