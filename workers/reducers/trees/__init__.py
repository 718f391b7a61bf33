"""The reducers of the tree learner: gradient-boosted policy trees and their critic, fitted beside each shard."""
