"""`keys`, `merge` and `delete`."""

from itertools import islice

import click

from jlsketch_service.cli import options
from jlsketch_service.cli.terminal import print_json, say
from jlsketch_service.client import Client
from jlsketch_service.client.writes import Mode


@click.command()
@click.argument("name")
@click.option("--prefix", default="", help="Only keys that start with this.")
@click.option("--after", help="Only keys that sort after this one.")
@click.option("--limit", type=click.IntRange(min=1), help="Default: all.")
@options.connected()
@options.json_flag
def keys(
    client: Client, name: str, prefix: str, after: str | None, limit: int | None, as_json: bool
) -> None:
    """List a collection's keys, in code point order."""
    found = client.collection(name).keys(prefix, after)
    if as_json:
        listed = list(islice(found, limit))
        print_json({"keys": listed, "next": None if next(found, None) is None else listed[-1]})
    else:
        for key in islice(found, limit):
            say(key)


@click.command()
@click.argument("name")
@click.argument("into")
@click.argument("sources", metavar="OPERAND...", nargs=-1, required=True)
@options.mode_flag("the result")
@options.literal_flag
@options.idempotency_flag
@options.connected()
@options.json_flag
def merge(
    client: Client,
    name: str,
    into: str,
    sources: tuple[str, ...],
    mode: Mode,
    literal: bool,
    idempotency_key: str | None,
    as_json: bool,
) -> None:
    """Store the sum of some keys, or one JSON operand, under the key INTO."""
    source, *others = operands = [options.operand(text, literal) for text in sources]
    if others:
        if not all(isinstance(one, str) for one in operands):
            raise click.UsageError("Give several keys or one JSON operand, not both.")
        source = {"combine": {key: sources.count(key) for key in sources}}
    client.collection(name).merge(into, source, mode, idempotency_key=idempotency_key)
    if as_json:
        print_json({"applied": 1})
    else:
        say(f"Merged into {into}.")


@click.command()
@click.argument("name")
@click.argument("doomed", metavar="KEY...", nargs=-1, required=True)
@options.connected()
def delete(client: Client, name: str, doomed: tuple[str, ...]) -> None:
    """Delete keys from a collection."""
    for key in dict.fromkeys(doomed):
        client.collection(name).delete(key)
        say(f"Deleted {key}.")
