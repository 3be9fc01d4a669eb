import pytest

from jlsketch_service import formats


@pytest.fixture(scope="session", autouse=True)
def _kernels():
    """As in a server, whatever the order of the tests."""
    formats.warm_up()
