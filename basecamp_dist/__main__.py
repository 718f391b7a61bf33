"""`basecamp` and `python -m basecamp_dist`."""

from __future__ import annotations

import sys

from basecamp_dist.shadows import check_shadows


def main() -> None:
    try:
        check_shadows()
    except ImportError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    from basecamp_dist.commands.app import app

    app(prog_name="basecamp")


if __name__ == "__main__":
    main()
