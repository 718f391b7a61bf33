"""`basecamp export`: a policy as one Python file, or as a small graph."""
