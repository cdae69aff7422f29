"""Catalogues of positions, and the tables that hold them."""
