"""What each stored file may hold, stated apart from the classes that work on it. See docs/formats.md."""
