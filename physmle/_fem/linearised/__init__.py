"""The model linearised about its mean state: as products, as a sparse form and as a state-space form."""
