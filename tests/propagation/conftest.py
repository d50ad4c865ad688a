import pytest

from tubeway import using
from tubeway_plugins.integrators.picard.integrator import Picard
from tubeway_plugins.integrators.taylor import Taylor


class Heyoka(Taylor):
    """`taylor` as it flies a model with a shadow, whatever the model."""

    def __init__(self):
        super().__init__()
        self.uses_series = False


@pytest.fixture(params=["taylor", "heyoka", "dop853", "picard"])
def integrator(request):
    """Runs the test under each integrator, and under each method that `taylor` hands models to."""
    if request.param != "dop853":
        pytest.importorskip("heyoka")
    with using({"picard": Picard, "heyoka": Heyoka}.get(request.param, request.param)):
        yield request.param


@pytest.fixture(params=["series", "heyoka"])
def taylor(request):
    """Runs the test under both forms of Taylor's method."""
    with using(Heyoka if request.param == "heyoka" else "taylor"):
        yield request.param
