"""What trades on a grid. `base.py` is the seam, and `registry.DEVICES` lists the types."""
