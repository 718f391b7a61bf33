"""From the settings to the learners of a run, and the loop's first state."""

from __future__ import annotations

from basecamp_dist.learners.baselines import Baselines
from basecamp_dist.learners.hidden_states.budget import reads_parts
from basecamp_dist.learners.hidden_states.refit import Refit
from basecamp_dist.learners.reactive import Reactive
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.learners.windows.layered import Layered
from basecamp_dist.learners.windows.paper import Paper
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.driver import State
from basecamp_dist.loop.learner import Learner
from basecamp_dist.loop.scheduler import Scheduler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from storage.errors import InputError
from workers.shape import Shape


def choose_learners(shape: Shape, settings: Settings) -> tuple[State, str]:
    """The state before any work, and the reason for its method, which is the first learner.

    Refuses a request that cannot fit in memory.
    """
    name, reason = settings.method, "it was asked for"
    if name == "auto":
        name = "layered" if shape.time_varying else "pooled"
        reason = f"the problem {'changes' if shape.time_varying else 'does not change'} with time"
    elif name == "pooled" and shape.time_varying:
        raise InputError("--method pooled needs a problem that does not change with time. Use layered or auto.")
    if name == "paper":
        paper = Paper.start(shape, settings)
        selection = Selection(settings.alpha, settings.beta, paper.evaluation_episodes)
        return State([paper], Scheduler(paper.iterations), selection), reason
    learners: list[Learner] = [Layered.start(shape, settings) if name == "layered" else Pooled.start(shape, settings)]
    if name == "pooled" and settings.refit:
        learners.append(Refit(reads_parts(shape)))
    if settings.method == "auto" and Trees.suits(shape):
        learners.append(Trees.start(shape, settings.episodes))
    if settings.method == "auto" and Reactive.suits(shape):
        learners.append(Reactive())
    learners.append(Baselines(shape))
    return State(learners, Scheduler(settings.iterations), Selection(settings.alpha, settings.beta)), reason
