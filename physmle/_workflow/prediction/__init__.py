"""The steps of a prediction, from its keywords to its columns and warnings."""
