"""Planning on a model that is given: MDPs over windows, barycentric spanners and point-based value iteration."""
