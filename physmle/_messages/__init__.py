"""Errors, warnings and progress reports, and the checks of the keywords that users give."""
