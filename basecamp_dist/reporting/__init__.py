"""The HTML pages of `basecamp report` and `basecamp stress`."""
