"""What is known given the data. Start with `posterior.py`."""
