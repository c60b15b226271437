"""NumPy, SciPy and Numba on plain arrays. Nothing here imports xarray."""
