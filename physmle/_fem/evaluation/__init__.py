"""Evaluates a model's outputs, and their Jacobians, at points."""
