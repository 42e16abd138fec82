"""The covariance operator: all that engines and statistics know of a model."""
