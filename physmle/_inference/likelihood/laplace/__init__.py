"""The Laplace approximation: its mode, its score, and its check by importance sampling."""
