"""One reader for each format of file. `opening.py` chooses among them."""
