"""The perfect-model test of the projection methods, and its summary."""

from xclimens.methods.evaluate.api import evaluate
from xclimens.methods.evaluate.skill import summary

__all__ = ["evaluate", "summary"]
