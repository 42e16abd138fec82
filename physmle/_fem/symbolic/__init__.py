"""The symbols in a model's UFL, their time steps, and expressions in them."""
