"""How a server is set up. `jlsketch serve` fills this in from its flags and variables."""

from dataclasses import dataclass, field
from pathlib import Path

from jlsketch_service.limits import Limits


@dataclass(frozen=True)
class Access:
    api_key: str | None = field(default=None, repr=False)
    read_key: str | None = field(default=None, repr=False)
    allowed_hosts: tuple[str, ...] = ()

    @property
    def is_keyed(self) -> bool:
        return bool(self.api_key or self.read_key)


@dataclass(frozen=True)
class Cluster:
    urls: tuple[str, ...] = field(repr=False)
    shard: int = 0
    shards: int = 1
    name: str = "jlsketch"
    replicas: int = 0
    """Copies of each stream. 0: three on a NATS cluster, one on a single server."""
    credentials: Path | None = None
    token: str | None = field(default=None, repr=False)
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls_ca: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None


@dataclass(frozen=True)
class Settings:
    data_dir: Path
    host: str = "127.0.0.1"
    port: int = 8000
    access: Access = field(default_factory=Access)
    limits: Limits = field(default_factory=Limits)
    cluster: Cluster | None = None
    ssl_certfile: Path | None = None
    ssl_keyfile: Path | None = None
    ssl_keyfile_password: str | None = field(default=None, repr=False)
    log_level: str = "info"
    access_log: bool = False
    drain_seconds: int = 20
