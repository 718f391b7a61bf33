"""`make_env`: this project's own kinds of problem, as Gymnasium environments for other learners."""
