"""The command line. Its modules import the heavy ones late, so that `--help` is quick."""
