"""Finds the console's parts as a person would: by role and by label."""

from urllib.parse import urlencode


def visit(page, server, collection, **place):
    page.goto(f"{server.url}/#{urlencode({'collection': collection.name, **place})}")


def panel(page, name):
    return page.get_by_role("region", name=name)


def nearest(page):
    """The keys in the table of neighbours."""
    return page.get_by_role("table", name="Nearest keys").get_by_role("rowheader")


def key_field(page):
    return page.get_by_role("textbox", name="Key", exact=True)


def add_line(collection):
    """Four keys along one axis, so that every sketched distance is exact."""
    collection.add(("a", "x", 1), ("b", "x", 2), ("c", "x", 5), ("d", "x", 11))
