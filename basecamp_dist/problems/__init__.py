"""Problems: tabular models, their files, the built-in ones and Gymnasium simulators."""
