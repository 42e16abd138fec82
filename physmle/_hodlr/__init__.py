"""HODLR matrices, with their rows spread over the ranks."""
