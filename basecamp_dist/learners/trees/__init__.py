"""Trees over the history: a policy gradient whose steps are regression trees."""
