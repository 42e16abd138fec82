"""The folds of a cross-validation, and the scores of held-out predictions."""
