"""What each series' observations say, and the update of the models' prior by all of it.

With Z the models' forced departures and Q the precision of the noise, a series contributes
``Z' Q Z`` and ``Z' Q y``, so that nothing larger than (model, model) is ever inverted.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xclimens.kernels.kcc.innovations import whiten
from xclimens.kernels.kcc.noise import Noise
from xclimens.kernels.kcc.series import ratio, unbiased


class Evidence(NamedTuple):
    """From one series or the sum of several, for one or more records that play the observations.

    The noise of a target goes with the noise of the record, because a random walk persists and
    the baseline may have been observed. With c their covariance, a record y reveals ``c' Q y`` of
    the target.
    """

    gram: np.ndarray  # (cell, model, model): Z' Q Z
    cross: np.ndarray  # (cell, model, record): Z' Q y
    in_models: np.ndarray  # (cell, target, model): c' Q x, for each model's own series x
    in_records: np.ndarray  # (cell, target, record): c' Q y
    in_errors: np.ndarray  # (cell, target, realization): c' Q times the observations' errors

    def tempered(self, power: float) -> Evidence:
        """As if the noise had ``1 / power`` times its variance."""
        return self._replace(gram=power * self.gram, cross=power * self.cross)

    def plus(self, other: Evidence, share: np.ndarray) -> Evidence:
        """With an independent series, of whose noise the target holds ``share``."""
        share = share[:, None, None]
        return Evidence(
            self.gram + other.gram,
            self.cross + other.cross,
            self.in_models + share * other.in_models,
            self.in_records + share * other.in_records,
            np.concatenate([self.in_errors, share * other.in_errors], axis=2),
        )


class Posterior(NamedTuple):
    """The targets' departure from the ensemble mean, each (cell, target)."""

    mean: np.ndarray
    variance: np.ndarray


def evidence(
    forced: np.ndarray,
    models: np.ndarray,
    records: np.ndarray,
    errors: np.ndarray,
    with_targets: np.ndarray,
    seen: np.ndarray,
    noise: Noise,
) -> Evidence:
    """All arrays are (cell, year, column), and ``errors`` adds its own product to the noise."""
    z, x, y, e, c = (
        whiten(v, seen, *noise) for v in (forced, models, records, errors, with_targets)
    )
    left = np.concatenate([z, c], axis=2)
    if e.any():
        left -= e @ np.linalg.solve(np.eye(e.shape[2]) + _t(e) @ e, _t(e) @ left)
    zq, cq = np.split(_t(left), [z.shape[2]], axis=1)
    return Evidence(zq @ z, zq @ y, cq @ x, cq @ y, cq @ e)


def condition(found: Evidence, targets: np.ndarray, weight: np.ndarray) -> Posterior:
    """The posterior of ``targets`` (cell, target, model), given the first record."""
    centre, z = _centred(targets - found.in_models, weight)
    gram, cross, root = _scaled(found, weight)
    z = z * root[:, None]
    zp = z @ np.linalg.inv(gram)
    mean = centre + (zp @ cross[..., :1])[..., 0] + found.in_records[..., 0]
    return Posterior(mean, np.maximum((zp * z).sum(axis=2), 0) + (found.in_errors**2).sum(axis=2))


def factor(found: Evidence, targets: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """A matrix (cell, target, model + realization) whose product with itself is the covariance.

    The root is the symmetric one, so that a column means the same model in every cell.
    """
    z = _centred(targets - found.in_models, weight)[1]
    gram, _, root = _scaled(found, weight)
    values, vectors = np.linalg.eigh(gram)
    half = (vectors / np.sqrt(values)[:, None]) @ _t(vectors)
    return np.concatenate([(z * root[:, None]) @ half, found.in_errors], axis=2)


def left_out(found: Evidence, targets: np.ndarray, weight: np.ndarray) -> Posterior:
    """For each model, along a last axis, the posterior from the others given its own record.

    Conditioning is a ridge regression across the models, so the formulas for deleting a point
    from a regression give this without a refit.
    """
    centre, z = _centred(targets - found.in_models, weight)
    gram, cross, root = _scaled(found, weight)
    inverse, own = np.linalg.inv(gram), weight[:, None]
    on_record = root[..., None] * (inverse @ cross)
    used = root[:, None] * z
    shrunk = used @ inverse
    residual = ratio(shrunk, root[:, None])
    rest = (np.diagonal(inverse, 0, 1, 2) - weight)[:, None]  # One less the leverage.
    pull = own + np.diagonal(on_record, 0, 1, 2)[:, None]
    mean = centre[..., None] + z @ on_record - pull * ratio(residual, rest) + found.in_records
    variance = (shrunk * used).sum(axis=2, keepdims=True) - ratio(shrunk**2, rest)
    squares = (own**2).sum(axis=2, keepdims=True)
    others = 1 - own - (squares - own**2) / (1 - own)
    return Posterior(mean, np.maximum(variance, 0) * (1 - squares) / others)


def prior(targets: np.ndarray, weight: np.ndarray) -> Posterior:
    """The targets' distribution before the observations."""
    centre, z = _centred(targets, weight)
    return Posterior(centre, (z**2 @ unbiased(weight)[..., None])[..., 0])


def _t(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(1, 2)


def _centred(values: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre = values @ weight[..., None]
    return centre[..., 0], values - centre


def _scaled(found: Evidence, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """I + D G D and D b about the weighted mean of the models, and D, the root of the weights."""
    root = np.sqrt(unbiased(weight))
    centre, gram = _centred(found.gram, weight)
    gram, cross = (
        root[..., None] * (part - weight[:, None] @ part)
        for part in (gram, found.cross - centre[..., None])
    )
    return np.eye(weight.shape[1]) + gram * root[:, None], cross, root
