"""Fixtures and helpers that the tests of the client and of the command line share."""

import secrets

import numpy as np
import pytest

from jlsketch_service import Client
from jlsketch_service.client import transport
from tests.client.proxy import Proxy


@pytest.fixture(scope="session")
def client(server):
    with Client(server.url, api_key="") as connected:
        yield connected


@pytest.fixture
def make(client):
    """Makes collections that share one seed, and deletes them afterwards."""
    names = []

    def create(**words):
        names.append(f"t{secrets.token_hex(6)}")
        return client.create(names[-1], **{"seed": 1} | words)

    yield create
    for name in {one.name for one in client.collections()}.intersection(names):
        client.delete_collection(name)


@pytest.fixture
def proxy(server, monkeypatch):
    monkeypatch.setattr(transport, "FIRST_PAUSE", 0.001)
    with Proxy(server) as running:
        yield running


def contents(collection):
    """Every key's sketch, for exact comparison."""
    return {key: collection.sketch(key).values.tolist() for key in collection.keys()}  # noqa: SIM118


def some_updates(count, seed=0, keys=5):
    random = np.random.default_rng(seed)
    columns = random.integers(keys, size=count), random.integers(1000, size=count)
    return [
        (f"k{key}", f"w{word}", 1 + word % 3) for key, word in zip(*map(list, columns), strict=True)
    ]


def as_csv(updates):
    return "key,feature,value\n" + "".join(f"{k},{f},{v}\n" for k, f, v in updates)
