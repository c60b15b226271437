"""The Bayesian regional models of Tebaldi et al. (2005) and Smith et al. (2009)."""

from xclimens.methods.gibbs.cross_validation import cross_validate, summary
from xclimens.methods.gibbs.fit import gibbs

__all__ = ["cross_validate", "gibbs", "summary"]
