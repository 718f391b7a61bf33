"""What earlier races have shown of a family of challengers. Where steps are dear, one race alone shows little."""

from __future__ import annotations

import math
from dataclasses import dataclass

from basecamp_dist.loop.candidate import Trial

PRIOR_EPISODES = 8  # The variance from earlier races counts as this many episodes.


@dataclass(frozen=True)
class Form:
    variance: float = 0.0  # Of the lead in one episode, or 0 if that is not known.
    # The mean lead of one line of training over the present incumbent, and its episodes. Older ones count less.
    lead: float = 0.0
    episodes: float = 0.0

    def leads_clearly(self, challenger: Trial, episodes: int, errors: float) -> bool:
        """Whether a challenger of this family leads by so many standard errors, alone or with its forerunners.

        A few episodes may all have missed its worst outcome, so their variance is raised towards the family's.
        """
        own = challenger.lead_stderr**2 * episodes
        variance = max(own, (episodes * own + PRIOR_EPISODES * self.variance) / (episodes + PRIOR_EPISODES))
        total = episodes + self.episodes
        pooled = (episodes * challenger.lead + self.episodes * self.lead) / total
        return max(challenger.lead * math.sqrt(episodes), pooled * math.sqrt(total)) > errors * math.sqrt(variance)

    def after(self, challenger: Trial, episodes: int) -> Form:
        own = challenger.lead_stderr**2 * episodes
        variance = (own + self.variance) / 2 if self.variance else own
        if not challenger.candidate.line:
            return Form(variance)
        earlier = min(self.episodes, 2 * episodes)
        return Form(
            variance, (episodes * challenger.lead + earlier * self.lead) / (episodes + earlier), episodes + earlier
        )
