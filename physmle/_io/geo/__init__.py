"""Map projections and rasters."""
