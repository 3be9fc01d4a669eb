"""Reads the compose files as Docker Compose would, so that their settings can be run here."""

import re
from pathlib import Path

import yaml

ROOT = Path(__file__).parents[2]
SINGLE = ROOT / "compose.yaml"
CLUSTER = ROOT / "docker" / "compose.cluster.yaml"


def services(file, **variables):
    """Raises KeyError for a variable that is neither given nor has a default."""

    def value(match):
        name, default = match.group("name", "default")
        return variables[name] if default is None else variables.get(name, default)

    text = re.sub(r"\${(?P<name>\w+)(:-(?P<default>[^}]*)|:\?[^}]*)?}", value, file.read_text())
    return yaml.safe_load(text)["services"]
