"""The list of all learners, and the state in which a run begins."""

from __future__ import annotations

from basecamp_dist.learners.baselines import Baselines
from basecamp_dist.learners.hidden_states.refit import HmmLearner
from basecamp_dist.learners.network.imagination import Imagination
from basecamp_dist.learners.network.imitation import Imitation
from basecamp_dist.learners.network.learner import Networks
from basecamp_dist.learners.reactive import Reactive
from basecamp_dist.learners.trees.learner import Trees
from basecamp_dist.learners.windows.layered import Layered
from basecamp_dist.learners.windows.paper import Paper
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.driver import State
from basecamp_dist.loop.learner import LearnerClass
from basecamp_dist.loop.scheduler import Scheduler
from basecamp_dist.loop.selection import Selection
from basecamp_dist.loop.settings import Settings
from storage.errors import InputError
from workers.shape import Shape

# A run has every learner that suits it. Within an iteration, their candidates enter the race in this order.
LEARNERS: tuple[LearnerClass, ...] = (
    Paper,
    Layered,
    Pooled,
    Imitation,
    HmmLearner,
    Trees,
    Networks,
    Imagination,
    Reactive,
    Baselines,
)


def choose_learners(shape: Shape, settings: Settings) -> tuple[State, str]:
    """Return the state before any work, and the reason for the run's method.

    Raises InputError if the method does not suit the problem, or cannot fit in memory.
    """
    if settings.method == "pooled" and shape.time_varying:
        raise InputError("--method pooled needs a problem that does not change with time. Use layered or auto.")
    if shape.ongoing and (shape.time_varying or settings.method_for(shape) != "pooled"):
        cause = "a problem that changes with time" if shape.time_varying else f"--method {settings.method}"
        raise InputError(f"--ongoing asks for a policy without a clock, but {cause} needs a plan for each step")
    learners = [each.start(shape, settings) for each in LEARNERS if each.suits(shape, settings)]
    iterations, comparison_episodes = settings.iterations, None
    if settings.method == "paper":  # The published algorithm also prescribes the run's length and its selection.
        iterations, comparison_episodes = Paper.iterations(settings), Paper.comparison_episodes(shape, settings)
    scheduler = Scheduler(iterations, settings.method_for(shape))
    reason = "it was asked for"
    if settings.method == "auto":
        reason = f"the problem {'changes' if shape.time_varying else 'does not change'} with time"
    return State(learners, scheduler, Selection(settings.alpha, settings.beta, comparison_episodes)), reason
