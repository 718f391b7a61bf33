"""The user's choices that the window learners obey."""

from __future__ import annotations

from dataclasses import dataclass

from basecamp_dist.loop.settings import Settings


@dataclass(frozen=True)
class WindowOptions:
    """None leaves a choice to the learner. Limits are not here, since they belong to the run."""

    window: int | None  # --window
    episodes: int | None  # --episodes
    spanner: bool  # False under --no-spanner.
    keep_shards: bool  # Under --keep-shards, every episode is played from its start to the horizon.

    @staticmethod
    def of(settings: Settings) -> WindowOptions:
        return WindowOptions(settings.window, settings.episodes, settings.spanner, settings.keep_shards)
