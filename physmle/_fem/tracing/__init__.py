"""Runs a plugin's `outputs`, records its problem, and checks that the record is complete."""
