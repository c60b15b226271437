import pytest

from xclimens.ensemble.units import conversion, one_kelvin


@pytest.mark.parametrize(
    ("value", "source", "target", "expected"),
    [
        *[(20, name, "K", 293.15) for name in ("degC", "Celsius", "deg_C", "°C", "degrees C", "C")],
        (293.15, "kelvin", "degF", 68),
        (-40, "degree_Fahrenheit", "celsius", -40),
        *[(1e-5, name, "mm/day", 0.864) for name in ("kg m-2 s-1", "kg/m2/s", "kg m**-2 s**-1")],
        (86.4, "mm d-1", "kg m-2 s-1", 1e-3),
        (2, "kg m-2", "mm", 2),
        (2, "cm month-1", "mm/month", 20),
        (1013, "hPa", "Pa", 101300),
        (50, "%", "1", 0.5),
    ],
)
def test_conversions(value, source, target, expected):
    scale, offset = conversion(source, target, "x")
    assert scale * value + offset == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("source", "target", "message"),
    [
        ("mm", "mm/day", "amount and the other a rate"),
        ("mm/month", "kg m-2 s-1", "months differ in length"),
        ("mm/day", "mm month-1", "months differ in length"),
        ("K", "mm/day", "cannot be converted"),
        ("buckets", "mm/day", "'buckets' is not a known unit"),
    ],
)
def test_what_cannot_be_converted_is_refused(source, target, message):
    with pytest.raises(ValueError, match=message):
        conversion(source, target, "x")


def test_only_temperatures_have_a_kelvin():
    assert one_kelvin("degF") == pytest.approx(1.8)
    assert [one_kelvin(units) for units in (None, "K d", "degrees", "mm")] == [None] * 4
