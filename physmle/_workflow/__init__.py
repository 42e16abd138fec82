"""The steps behind the public functions: setting up a fit, assembling its result, and predicting from it."""
