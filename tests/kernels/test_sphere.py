import numpy as np

from xclimens.kernels.sphere import EARTH_RADIUS, chordal, great_circle, unit_vectors


def test_distances_along_the_equator_keep_their_digits_near_and_far():
    degrees = np.array([0, 1e-7, 1, 90, 180 - 1e-7, 180])
    origin, points = unit_vectors([0], [0]), unit_vectors(0, degrees)
    angle = np.radians(degrees)
    np.testing.assert_allclose(great_circle(origin, points)[0], EARTH_RADIUS * angle, rtol=1e-12)
    np.testing.assert_allclose(chordal(origin, points)[0], 2 * EARTH_RADIUS * np.sin(angle / 2))


def test_the_date_line_and_the_pole_are_not_edges():
    a, b = unit_vectors([0, 89], [179, 0]), unit_vectors([0, 89], [-179, 180])
    np.testing.assert_allclose(np.diag(great_circle(a, b)), EARTH_RADIUS * np.radians(2))
