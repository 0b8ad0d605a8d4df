"""Formulations of a grid. `base.py` is the seam, and `registry.FORMULATIONS` lists them."""
