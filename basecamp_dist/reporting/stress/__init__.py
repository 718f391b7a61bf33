"""`basecamp stress`: how the cost of learning grows with the horizon."""
