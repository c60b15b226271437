"""Space-time Bayesian model averaging on plain arrays (Bhat et al. 2011).

Observations are ``a + b Y + delta + noise`` for each model Y, where the noise has variance psi and
delta is white noise on a lattice of knots, smoothed by a kernel of amplitude ``sqrt(kappa)``.
Fields are shaped (time, place), with NaN where they are not observed.
"""
