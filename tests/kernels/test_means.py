import numpy as np

from xclimens.kernels.means import mean_of_present


def test_the_mean_has_the_same_bits_for_few_series_and_for_many():
    values = np.random.default_rng(0).normal(280, 5, (300, 200)).astype(np.float32)
    values[values > 288] = np.nan
    many = mean_of_present(values)
    np.testing.assert_allclose(many, np.nanmean(values.astype(float), axis=1), rtol=1e-14)
    np.testing.assert_array_equal(mean_of_present(values[:3]), many[:3])
    assert np.isnan(mean_of_present(values[:3], least=201)).all()
