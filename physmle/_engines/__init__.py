"""Ways to factor a covariance, behind one interface."""
