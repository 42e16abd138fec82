"""Parses cells and headers as people write them: numbers, angles, dates, labels, units and shapes."""
