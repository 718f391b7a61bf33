"""What can be worked out from a model's tables. The learner uses none of it."""
