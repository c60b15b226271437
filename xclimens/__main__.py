"""``python -m xclimens``: a short run of several methods, to show that the install works."""

from __future__ import annotations

import argparse
import gc
import os
import subprocess
import sys
from collections.abc import Sequence

from xclimens import __version__, datasets

# Compiling makes millions of objects, which Python would otherwise scan again and again.
_RARELY = 100_000
_SPATIAL = f"""
import gc; gc.set_threshold({_RARELY})
from xclimens.demo import bma, lmc_fsa
print(bma.report(), "", lmc_fsa.report(), sep="\\n")
"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Print the regional projection, and for simulated data the other methods too."""
    parser = argparse.ArgumentParser(
        prog="python -m xclimens",
        description="Run several methods of xclimens on sample data. The first run compiles them.",
    )
    parser.add_argument(
        "--data",
        choices=("simulated", "cmip6_regions"),
        default="simulated",
        help="cmip6_regions prints the regional projection for real CMIP6 models, which are "
        "downloaded unless XCLIMENS_DATA_DIR holds them (default: simulated, with no download)",
    )
    parser.add_argument("--version", action="version", version=f"xclimens {__version__}")
    data = parser.parse_args(arguments).data

    if data == "simulated":
        return _simulated()

    from xclimens.demo import regional

    try:
        ds = datasets.load(data)
    except (OSError, ValueError, ModuleNotFoundError) as error:
        print(f"Cannot load {data}: {error}", file=sys.stderr)
        return 1
    print(
        regional.report(ds, "CMIP6 SSP2-4.5 (IPCC WGI Atlas), with GISTEMP and CRU observations"),
        flush=True,
    )
    return 0


def _simulated() -> int:
    """Numba compiles one function at a time, so the later sections run in a second process."""
    with subprocess.Popen(
        [sys.executable, "-c", _SPATIAL], stdout=subprocess.PIPE, text=True
    ) as rest:
        try:
            from xclimens.demo import ar_test, regional

            print(regional.report(datasets.simulate_regions(), "simulated"), flush=True)
            print(f"\n{ar_test.report()}", flush=True)
            print(f"\n{rest.communicate()[0]}", end="", flush=True)
        finally:
            rest.kill()
    return rest.returncode


if __name__ == "__main__":
    gc.set_threshold(_RARELY)
    try:
        sys.exit(main())
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
