"""The schemas of stored files, which are independent of the classes that use them. See docs/formats.md."""
