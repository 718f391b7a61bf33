"""From the settings to a method."""

from __future__ import annotations

from collections.abc import Callable

from basecamp_dist.learners.windows.layered import Layered
from basecamp_dist.learners.windows.paper import Paper
from basecamp_dist.learners.windows.pooled import Pooled
from basecamp_dist.loop.learner import Method
from basecamp_dist.loop.settings import Settings
from storage.errors import InputError
from workers.shape import Shape

_STARTS: dict[str, Callable[[Shape, Settings], Method]] = {
    "paper": Paper.start,
    "layered": Layered.start,
    "pooled": Pooled.start,
}


def choose_method(shape: Shape, settings: Settings) -> tuple[Method, str]:
    """The method, ready to start, and the reason for it. Refuses a request that cannot fit in memory."""
    name, reason = settings.method, "it was asked for"
    if name == "auto":
        name = "layered" if shape.time_varying else "pooled"
        reason = f"the problem {'changes' if shape.time_varying else 'does not change'} with time"
    elif name == "pooled" and shape.time_varying:
        raise InputError("--method pooled needs a problem that does not change with time. Use layered or auto.")
    return _STARTS[name](shape, settings), reason
