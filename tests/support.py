"""Helpers shared by the tests."""

import importlib
import os
import warnings
from contextlib import contextmanager

import pytest


def unavailable(what):
    """Skip for want of `what`; in CI, fail."""
    if os.environ.get("CI"):
        pytest.fail(f"CI needs {what}")
    pytest.skip(f"needs {what}")


def oracle(name):
    """Import a library that a test compares against or works with."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return importlib.import_module(name)
    except ModuleNotFoundError:
        return unavailable(f"the package {name}")


@contextmanager
def computing_nothing():
    """Fail if Dask is asked to compute anything."""

    def refuse(*args, **kwargs):
        raise AssertionError("a lazy call computed something")

    with oracle("dask").config.set(scheduler=refuse):
        yield
