"""The public functions. Each joins a few steps of the folders below."""
