"""The `physmle` command: a thin layer over the functions of the same names."""

from physmle._cli.commands import main

__all__ = ["main"]
