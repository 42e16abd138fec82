"""The multifrontal factor, its ordering and its selected inversion."""
