"""The functions that a plugin may call in `outputs`."""
