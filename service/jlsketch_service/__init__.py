"""The jlsketch server, its client and its command line.

`Client` loads on first use, so that the server and `jlsketch --help` do not import it.
"""

from typing import TYPE_CHECKING

__all__ = ["Client"]

if TYPE_CHECKING:
    from jlsketch_service.client import Client
else:

    def __getattr__(name: str) -> object:
        if name != "Client":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from jlsketch_service.client import Client

        return Client
