"""Each kind of policy: its parameters as arrays, and the kernel that plays it."""
