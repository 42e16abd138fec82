"""The studies behind `paper.py`."""
