"""One fit: search for a better hidden-state model, polish what is found, and rank it on held-out episodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.loop.sampler import Sampler
from workers.reducers.em import starts
from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Reading
from workers.reducers.em.reducers import Expectation, Likelihoods
from workers.reducers.em.search import ROOMY, SLACK, SMALL, Mode, Search
from workers.scores import Scores
from workers.work import WorkItem

FINALISTS = 3  # of the searches' models, those that are polished on all the shards


class Ranking(NamedTuple):
    counts: Counts  # the smallest model that is about as likely as the likeliest
    rivals: list[Counts]  # the likeliest of the others, since likelihood says little about a large model's policy
    improved: bool  # on the last round's model, clearly
    notes: dict[str, Any]  # for the metrics


@dataclass(frozen=True)
class Fit:
    """The sampler holds the shards of all the items."""

    sampler: Sampler
    training: list[WorkItem]  # each search reads one
    held_out: list[WorkItem]
    reading: Reading
    seen: NDArray[np.int64]  # [observations]: how often each occurred
    size: budget.Round
    number: int  # of the round, from 0

    def ranking(self, old: Counts | None) -> Ranking:
        sampler, searches = self.sampler, [self._search(old, lane) for lane in range(len(self.training))]
        jobs = [sampler.reduce([item], each, hold=True) for item, each in zip(self.training, searches, strict=True)]
        found, lanes = [counts for job in jobs for counts in job.result()], list(range(len(jobs)))
        if len(found) > FINALISTS:
            lanes = np.argsort(-self._scores(found).mean, kind="stable")[:FINALISTS].tolist()
        models = self._polished([found[lane] for lane in lanes] + ([old] if old else []))
        scores = self._scores(models)
        sampler.charge(self.size.effort * self.size.depth * sampler.width)

        top, length = int(scores.mean.argmax()), models[0].length
        gaps = [scores.lead(top, i) for i in range(len(models))]
        behind = [gap > max(error, SLACK * length) for gap, error in gaps]
        chosen = min(range(len(models)), key=lambda i: (behind[i], models[i].states))
        origins = [*(searches[lane].mode for lane in lanes), "kept"]
        tried = [
            {"start": origin, "states": counts.states, "likelihood": float(mean / length)}
            for origin, counts, mean in zip(origins, models, scores.mean, strict=False)
        ]
        notes = {"states": models[chosen].states, "likelihood": tried[chosen]["likelihood"], "tried": tried}
        gain, error = gaps[-1]
        rivals = [models[i] for i in np.argsort(-scores.mean, kind="stable") if i != chosen][
            : sampler.width - (models[chosen].states <= SMALL)
        ]
        return Ranking(models[chosen], rivals, not old or gain > max(4 * error, 10 * SLACK * length), notes)

    def _scores(self, models: list[Counts]) -> Scores:
        return self.sampler.reduce(self.held_out, Likelihoods(self.reading, models), hold=True).result()

    def _search(self, old: Counts | None, lane: int) -> Search:
        """Every second lane now and then starts afresh, as a guard against a local optimum that splits cannot leave.

        Near the size limit it only refines instead, since a split would first need merges that lose much.
        """
        reading, size, seed = self.reading, self.size, self.sampler.seed("refit-search", self.number, lane)
        shape, bins, encoding = reading.modelled, len(reading.cuts) + 1, reading.encoding
        most, turn = budget.most_states(shape, bins, bool(encoding)), self.number + lane // 2
        mode: Mode = "refined" if old and lane % 2 and old.states > ROOMY * most > SMALL else "split"
        if not old or (mode == "split" and lane % 2 and turn % (2 if old.states <= SMALL else 4) == 1):
            sights = np.ones((shape.observations, 1)) if encoding else starts.named(self.seen, most)
            moves, statistics = shape.actions + shape.first_observation, encoding.edges[-1] if encoding else 0
            mode, old = "fresh", starts.fresh(moves, bins, sights, np.random.default_rng(seed), statistics)
        return Search(reading, old, mode, most, size.care, size.effort, seed, self.sampler.deadline, size.depth)

    def _polished(self, models: list[Counts]) -> list[Counts]:
        """One step of EM for each model over all the shards."""
        jobs = [self.sampler.reduce(self.training, Expectation(self.reading, counts), hold=True) for counts in models]
        return [counts.updated(job.result()) for counts, job in zip(models, jobs, strict=True)]
