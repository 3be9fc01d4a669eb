"""Runs the Python examples in the manual, and checks the output that it shows for them."""

import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE = re.compile(r"```python\n([^`]*)```\n+```text\n(.*?)```", re.DOTALL)
RECIPES = EXAMPLE.findall((DOCS / "recipes.md").read_text())
CLIENT = EXAMPLE.findall((DOCS / "client.md").read_text())


def test_every_recipe_shows_its_output():
    assert len(RECIPES) == (DOCS / "recipes.md").read_text().count("```python") == 3
    assert CLIENT


@pytest.mark.parametrize(("code", "shown"), RECIPES + CLIENT, ids=lambda _: "")
def test_an_example_prints_what_the_page_shows(shell, client, capsys, code, shown):
    before = {one.name for one in client.collections()}
    try:
        exec(code, {})
    finally:
        for name in {one.name for one in client.collections()} - before:
            client.delete_collection(name)
    assert capsys.readouterr().out == shown
