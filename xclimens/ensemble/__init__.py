"""Reading ensembles as users have them: dimensions, time, units and grids."""
