"""`Fit` and `Prediction`: their summaries, plots and reports, and the saved format."""
