"""The simulators, which play episodes of a tabular model, a factored model, compiled functions or Gymnasium."""
