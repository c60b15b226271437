import pytest

from tests.support import oracle


@pytest.fixture(autouse=True)
def plt():
    """Pyplot without a screen, and with no figures left over."""
    pyplot = oracle("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")
