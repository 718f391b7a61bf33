"""The pools that run work: in this process, or as Ray actors and tasks under a dispatcher."""
