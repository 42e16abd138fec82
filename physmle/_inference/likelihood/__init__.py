"""The log-likelihood and its derivatives: exact for Gaussian data, and else a Laplace approximation."""
