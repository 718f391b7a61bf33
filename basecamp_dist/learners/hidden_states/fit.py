"""One fit of the HMM: search for better models, give the best an EM step on all the data, and choose among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from basecamp_dist.learners.hidden_states import budget
from basecamp_dist.learners.hidden_states.data import Data, Fresh, Replayed
from basecamp_dist.learners.hidden_states.defaults import DEFAULTS
from basecamp_dist.loop.learner import Metrics
from basecamp_dist.loop.sampler import Sampler
from workers.arrays import Ints
from workers.reducers.em import starts
from workers.reducers.em.counts import Counts
from workers.reducers.em.episodes import Reading
from workers.reducers.em.reducers import Expectation, Likelihoods
from workers.reducers.em.search import LIKELIHOOD_TOLERANCE, PRE_SPLIT_SHARE, SMALL_MODEL_STATES, Mode, Search
from workers.scores import Scores


class Ranking(NamedTuple):
    chosen: Counts  # The smallest model whose held-out likelihood is about as high as the highest.
    runners_up: list[Counts]  # These are planned on too, since likelihood says little about a large model's policy.
    improved: bool  # The likeliest model is clearly likelier than the last round's.
    metrics: Metrics


@dataclass(frozen=True)
class Fit:
    """A model is represented by its expected counts."""

    sampler: Sampler
    data: Data
    reading: Reading
    observation_counts: Ints  # [observations]
    size: budget.Round
    number: int  # The round's number, from 0.

    def ranking(self, previous: Counts | None) -> Ranking:
        """Rank the searches' models and the previous round's by their likelihood on the held-out episodes."""
        sampler = self.sampler
        shares: Sequence[Fresh | Replayed] = self.data.training.for_searches()
        searches = [self._search(previous, index) for index in range(len(shares))]
        jobs = [share.reduce(search) for share, search in zip(shares, searches, strict=True)]
        found, finalists = [counts for job in jobs for counts in job.result()], list(range(len(jobs)))
        if len(found) > DEFAULTS.finalists:
            finalists = np.argsort(-self._log_likelihoods(found).mean, kind="stable")[: DEFAULTS.finalists].tolist()
        models = self._em_step([found[index] for index in finalists] + ([previous] if previous else []))
        likelihoods = self._log_likelihoods(models)
        sampler.charge(self.size.effort * self.size.batch_scale * sampler.width)

        likeliest, length = int(likelihoods.mean.argmax()), models[0].length
        gaps = [likelihoods.lead(likeliest, i) for i in range(len(models))]
        clearly_worse = [gap > max(stderr, LIKELIHOOD_TOLERANCE * length) for gap, stderr in gaps]
        chosen = min(range(len(models)), key=lambda i: (clearly_worse[i], models[i].states))
        others = [models[i] for i in np.argsort(-likelihoods.mean, kind="stable") if i != chosen]
        runners_up = others[: sampler.width - (models[chosen].states <= SMALL_MODEL_STATES)]
        rise, stderr = gaps[-1]  # Over the previous model, if there is one.
        improved = not previous or rise > max(
            DEFAULTS.significance * stderr, DEFAULTS.min_rise * LIKELIHOOD_TOLERANCE * length
        )

        origins = [*(searches[index].mode for index in finalists), "kept"]
        tried = [
            {"start": origin, "states": counts.states, "likelihood": float(mean / length)}
            for origin, counts, mean in zip(origins, models, likelihoods.mean, strict=False)
        ]
        metrics = {"states": models[chosen].states, "likelihood": tried[chosen]["likelihood"], "tried": tried}
        return Ranking(models[chosen], runners_up, improved, metrics)

    def _log_likelihoods(self, models: list[Counts]) -> Scores:
        return self.data.held_out.reduce(Likelihoods(self.reading, models)).result()

    def _search(self, previous: Counts | None, index: int) -> Search:
        """Set up one search. Most of them split the states of the previous model.

        Every second search now and then starts afresh, as a guard against a local optimum that splits cannot leave.
        Near the size limit it only refines instead, since a split would first need merges that lose much.
        """
        reading, size, seed = self.reading, self.size, self.sampler.seed("refit-search", self.number, index)
        shape, bins, encoding = reading.modelled, len(reading.cuts) + 1, reading.encoding
        most = budget.most_states(shape, bins, bool(encoding))
        mode: Mode = "split"
        if previous and index % 2:
            period = (
                DEFAULTS.restart_period_small
                if previous.states <= SMALL_MODEL_STATES
                else DEFAULTS.restart_period_large
            )
            if previous.states > PRE_SPLIT_SHARE * most > SMALL_MODEL_STATES:
                mode = "refined"
            elif (self.number + index // 2) % period == 1:
                previous = None
        if not previous:
            emissions = np.ones((shape.observations, 1)) if encoding else starts.named(self.observation_counts, most)
            moves, statistics = shape.actions + shape.first_observation, encoding.edges[-1] if encoding else 0
            mode, previous = "fresh", starts.fresh(moves, bins, emissions, np.random.default_rng(seed), statistics)
        return Search(
            reading,
            previous,
            mode,
            most,
            size.training_scale,
            size.effort,
            seed,
            self.sampler.deadline,
            size.batch_scale,
        )

    def _em_step(self, models: list[Counts]) -> list[Counts]:
        """Return each model after one step of EM on all the training episodes."""
        jobs = [self.data.training.reduce(Expectation(self.reading, counts)) for counts in models]
        return [counts.updated(job.result()) for counts, job in zip(models, jobs, strict=True)]
