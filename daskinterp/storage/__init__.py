"""Reading and writing paths, URLs and zarr stores, so that no half-written result is left in place."""
