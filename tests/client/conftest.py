from tests.client.fixtures import client, make, proxy

__all__ = ["client", "make", "proxy"]
