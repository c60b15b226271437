"""Which models share their errors, and where: coregionalisation (Sang, Jun and Huang 2011)."""

from xclimens.methods.lmc_fsa.calls import predict, summary
from xclimens.methods.lmc_fsa.fit import lmc_fsa

__all__ = ["lmc_fsa", "predict", "summary"]
