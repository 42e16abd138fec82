"""Map projections, reference systems and the axes of grids."""
