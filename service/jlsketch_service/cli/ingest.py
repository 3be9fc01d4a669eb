"""`jlsketch ingest`."""

import sys
import time
from typing import Any

import click

from jlsketch.errors import JLSketchError
from jlsketch_service.cli import options
from jlsketch_service.cli.progress import progress_bar
from jlsketch_service.cli.terminal import counted, print_json, say
from jlsketch_service.client import Client, Ingested, InputChanged

_RESUME = "Run the command again to go on from there; nothing counts twice."


@click.command()
@click.argument("name")
@click.argument("file", type=options.INPUT, required=False)
@options.mode_flag("a whole vector")
@click.option("--again", is_flag=True, help="Count an input that was ingested before once more.")
@click.option(
    "--resume/--no-resume",
    default=True,
    help="--no-resume takes every record as new, as suits a pipe of live events.",
)
@options.reading_flags
@options.connected(retries=7)
@options.json_flag
def ingest(
    client: Client, name: str, file: str | None, reading: dict[str, Any], as_json: bool, **how: Any
) -> None:
    """Send a file of updates or vectors to a collection.

    FILE is CSV, TSV, NDJSON, Parquet, Arrow, .npy, SciPy .npz or svmlight, gzipped or not. Without
    it, or for -, standard input is read.

    Run again after an interruption, it goes on where it stopped. Run again after success, it says
    so, and sends nothing unless you pass --again.
    """
    if file is None and sys.stdin.isatty():
        raise click.UsageError("Name a FILE, or pipe one in.")
    file, started = file or "-", time.monotonic()
    try:
        with progress_bar(file) as show:
            done = client.collection(name).ingest(file, on_progress=show, **how, **reading)
    except InputChanged:
        raise
    except JLSketchError as error:
        if committed := error.details.get("committed"):
            are = "is" if committed == 1 else "are"
            advice = f" {_RESUME}" if how["resume"] else ""
            error.add_note(f"The first {counted(committed, 'record')} {are} in.{advice}")
        raise
    except KeyboardInterrupt as interrupt:
        if how["resume"]:
            interrupt.add_note(_RESUME)
        raise
    seconds = time.monotonic() - started
    if as_json:
        print_json(done._asdict() | {"seconds": round(seconds, 3)})
    else:
        say(_summary(done, name, seconds))


def _summary(done: Ingested, name: str, seconds: float) -> str:
    if done.already_ingested:
        return (
            f"This input was already ingested into {name} ({counted(done.skipped, 'record')}), "
            "so nothing was sent. Pass --again to count it once more."
        )
    rate = f"{done.applied / seconds:,.0f} a second"
    summary = f"Ingested {counted(done.applied, 'record')} into {name} in {seconds:.1f} s ({rate})."
    if done.skipped:
        summary += f" Skipped the first {done.skipped:,}, which an earlier run had sent."
    return summary
