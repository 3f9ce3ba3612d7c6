"""Scharfetter–Gummel finite volumes with second-order exponential steps, and the sweeps over them."""
