"""The exact engine that runs a Kalman filter through the time steps."""
