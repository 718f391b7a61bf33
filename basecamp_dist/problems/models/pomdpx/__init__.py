"""POMDPX, the XML format of factored models."""
