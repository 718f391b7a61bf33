"""Learn near-optimal POMDP policies from simulated episodes."""
