"""The statistics: the likelihood, its maximum, intervals, kriging and validation."""
