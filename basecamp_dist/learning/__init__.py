"""What every method shares: sampling, the empirical MDP, planner, spanner, selection and the driver."""
