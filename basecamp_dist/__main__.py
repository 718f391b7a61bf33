"""`basecamp` and `python -m basecamp_dist`."""

from __future__ import annotations

import io
import sys

from basecamp_dist.shadows import check_shadows


def main() -> None:
    # Windows encodes redirected output in a legacy code page, which may lack a character of a name or a path.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        check_shadows()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    from basecamp_dist.supervisor import supervised

    supervised(_command)


def _command() -> None:
    from basecamp_dist.commands.app import app

    app(prog_name="basecamp")


if __name__ == "__main__":
    main()
