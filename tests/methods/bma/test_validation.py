import numpy as np
import pytest

import xclimens

QUICK = {"knots": (3, 4, 3), "inference": "ml", "anomalies": False, "workers": 1}


def test_folds_match_fits_made_by_hand(small):
    fit = small.ens.bma(**QUICK)
    folds = fit.ens.cross_validate(boxes=[(-30, 30, 150, -150)], decades=[(1998, 2002)], level=0.8)
    assert folds.kind.values.tolist() == ["box", "decade"]
    year, truth = small.time_obs.dt.year, small.tas_obs.rename(time_obs="time")
    masks = (abs(small.lat) < 30) & (abs(small.lon) > 150), (year >= 1998) & (year <= 2002)
    for i, held in enumerate(masks):
        refit = small.assign(tas_obs=small.tas_obs.where(~held)).ens.bma(**QUICK)
        found = refit.ens.predict(small, period=(1991, 2010))
        scored = small.tas_obs.where(held).notnull().rename(time_obs="time")
        low, high = found.ens.quantile([0.1, 0.9])
        assert folds.n_points[i] == scored.sum()
        assert folds.coverage[i] == ((low < truth) & (truth < high)).where(scored).mean()
        crps = float(found.ens.crps(truth).where(scored).mean())
        assert float(folds.crps[i]) == pytest.approx(crps, rel=1e-4)

    other = fit.ens.cross_validate(boxes=0, decades=[(1998, 2002)], level=0.5)
    np.testing.assert_allclose(folds.ens.summary(level=0.5).coverage[1], other.coverage[0])


def test_default_folds_cover_on_simulated_fields():
    ds = xclimens.datasets.simulate_fields(resolution=15, years=(1961, 2020))
    folds = ds.ens.bma(inference="ml", workers=1).ens.cross_validate(workers=1)
    assert folds.kind.values.tolist() == ["box"] * 3 + ["decade"] * 3
    assert folds.fold.values[3] == "1966 to 1975"
    for kind in ("box", "decade"):
        assert 0.85 < folds.coverage.where(folds.kind == kind).mean() < 0.95


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boxes": 0, "decades": 0}, "nothing to hold out"),
        ({"decades": [(1900, 1909)]}, "holds 0 of"),
        ({"boxes": [(-90, 90, -180, 180)]}, "leave enough"),
        ({"boxes": (0, 20, 0, 20)}, "a list of"),
    ],
)
def test_bad_folds(small_fit, options, message):
    with pytest.raises(ValueError, match=message):
        small_fit.ens.cross_validate(**options)
