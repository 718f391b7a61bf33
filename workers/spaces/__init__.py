"""From a simulator's own values to indices and rows of numbers, for every simulator and for the agent."""
