"""Detect a user's own module that hides our `workers` or `storage` package, since those are common names."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path


def check_shadows() -> None:
    """Raise ImportError, naming the file, if either name would import something other than our package."""
    home = Path(__file__).resolve().parent.parent
    for name in ("storage", "workers"):
        spec = find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve() != home / name / "__init__.py":
            raise ImportError(
                f"{spec.origin} hides the `{name}` package that basecamp-dist needs. "
                "Rename it, or work in another folder."
            )
