"""Checks the destination of a self-contained HTML page, and renders a template to it."""

from __future__ import annotations

from importlib.util import find_spec

from basecamp_dist.problems.names import printable
from basecamp_dist.reporting import units
from storage import files
from storage.errors import InputError


def checked_destination(out: files.Location) -> str:
    """Return the page's absolute path or URI. Call it before the work, so that a bad destination fails early."""
    if missing := [name for name in ("matplotlib", "jinja2") if find_spec(name) is None]:
        raise InputError(
            f"an HTML page needs the plot extra ({' and '.join(missing)} cannot be found): "
            'run pip install ".[plot]" in the project\'s folder'
        )
    return files.checked_output(out, (".html", ".htm"))


def write_page(where: str, template: str, **context: object) -> None:
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("basecamp_dist.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = (
        units.number,
        units.margin,
        units.count,
        units.size,
        units.duration,
        units.percent,
        units.plural,
        printable,
    )
    pages.filters |= {each.__name__: each for each in filters}
    files.write_file(where, pages.get_template(template).render(context).encode(errors="backslashreplace"))
