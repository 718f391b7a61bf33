"""Reads everything that a report shows from a run's folder, without importing any of the user's code."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from basecamp_dist import policy
from basecamp_dist.analysis import exact
from basecamp_dist.analysis.informed_bound import informed_bound
from basecamp_dist.loop.sampler import Sampler, Spent
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.models.pomdpx.joint import joint_model
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from basecamp_dist.reporting.graph_drawing import Drawing, drawing_of
from basecamp_dist.reporting.standing import Range, Standing
from basecamp_dist.result import Result
from basecamp_dist.run import sample
from basecamp_dist.run.files import FITTED, METRICS, RETURNS, RunFiles
from storage.errors import InputError
from storage.run_folder import RUN_FILE
from workers.pools.inline_pool import InlinePool
from workers.shape import Shape
from workers.simulators.tabular import TabularSimulator


@dataclass(frozen=True)
class CandidateResult:
    """How one candidate policy scored in one iteration's selection."""

    iteration: int
    steps: int  # How many steps the run had simulated by then.
    kind: str
    size: int
    value: float
    stderr: float
    predicted: float | None  # The value that its model predicted, which is stored as "promised".

    @staticmethod
    def of(row: dict[str, Any], trial: dict[str, Any]) -> CandidateResult:
        numbers = int(trial["size"]), float(trial["value"]), float(trial["stderr"])
        return CandidateResult(int(row["iteration"]), int(row["steps"]), trial["kind"], *numbers, trial["promised"])


@dataclass(frozen=True)
class Coverage:
    """How well one iteration's samples covered the windows.

    The lists have an entry for each step or window length, as `axis` says. The pooled method has a single rank.
    """

    iteration: int
    episodes: int
    min_count: int
    axis: str  # Either "step" or "window length".
    windows: list[int]  # How many distinct windows were seen.
    rank: list[int]  # The rank of the barycentric spanner, which is its number of exploration policies.
    thin: list[float]  # The share of samples whose (window, action) was seen fewer than `min_count` times.

    @staticmethod
    def of(row: dict[str, Any]) -> Coverage:
        found = row["coverage"]
        lists = found["windows"], found["rank"], found["thin"]
        return Coverage(int(row["iteration"]), int(row["episodes"]), int(row["min_count"]), found["axis"], *lists)


@dataclass(frozen=True)
class Facts:
    location: str  # Of the run.
    problem: str
    shape: Shape
    vocabulary: Vocabulary
    settings: Settings
    method: str
    method_reason: str
    version: str
    result: Result | None  # None while the run is unfinished.
    steps: int
    seconds: float
    phases: dict[str, float]
    usage: dict[str, float]
    candidates: list[CandidateResult]
    incumbents: list[CandidateResult]  # The best policy so far, after each iteration.
    coverage: list[Coverage]
    refit: dict[str, Any]  # The hidden-state learner's latest metrics, or empty if it has none.
    fitted_file: bool
    random_value: float | None  # It is exact for a tabular model, and otherwise estimated from a sample.
    random_stderr: float | None  # 0 if the value is exact, and None if the run did not store the error.
    bound: float | None  # An upper bound on any policy's value. Only a tabular model has one.
    returns: dict[str, list[float]]  # Some of the final evaluation's, for the "policy" and the "rule". It may be empty.
    sample: dict[str, Any]  # The summary from `sample.summary_of`, or empty if there is none.
    graph: Drawing | None

    @property
    def earned(self) -> Result | CandidateResult | None:
        """The final evaluation, or else the incumbent's latest score, which is biased upward."""
        return self.result or (self.incumbents[-1] if self.incumbents else None)

    @property
    def random_interval(self) -> Range | None:
        """The 95% interval of random play's value."""
        if self.random_value is None or self.random_stderr is None:
            return None
        return Range(self.random_value - 1.96 * self.random_stderr, self.random_value + 1.96 * self.random_stderr)

    @property
    def standing(self) -> Standing | None:
        """None unless both the policy and random play have an interval. An unfinished run's policy has none."""
        if self.result is None or self.random_interval is None:
            return None
        return Standing(Range(self.result.ci_low, self.result.ci_high), self.random_interval, self.bound)

    @property
    def plays_one_action(self) -> bool:
        """Whether the policy took the same action at every step of the sample, although there are others."""
        if "traced" in self.sample:
            values = [{value for each in part["values"] for value in each} for part in self.sample["actions"]]
            return all(len(each) == 1 for each in values)
        return bool(self.sample) and len(self.sample["by_step"]["actions"]) == 1 and self.shape.actions > 1

    @property
    def idle_share(self) -> float:
        return self.usage.get("idle_seconds", 0) / (self.usage.get("available_seconds") or 1)


def read_facts(files: RunFiles) -> Facts:
    try:
        return _read(files)
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"the JSON files of {files.folder.location} are damaged: {error!r}") from None


def _read(files: RunFiles) -> Facts:
    def optional(name: str) -> dict[str, Any]:
        return files.read(name) if files.folder.exists(name) else {}

    # Read the result first. A live run writes it last, so if it exists, the other files belong to it. Only the
    # settings may be those of a later extension.
    result, about, shape, model = files.result(), files.read(RUN_FILE), files.shape(), files.model()
    metrics = optional(METRICS)
    rows = metrics.get("iterations", [])
    factors, names = files.factors(), about["problem"]["vocabulary"]
    tables, timing = joint_model(factors) if factors else model, (shape.horizon, shape.discount)
    # A policy may see rewards exactly, so the bound must allow for that unless they were cut into ranges.
    levels = np.unique(tables.rewards).tolist() if tables and shape.sees_rewards else ()
    shown, vocabulary = _replay(files, model, shape) if model else optional(sample.FILE), Vocabulary.of(names)
    sampled = vars(result) if result else metrics
    return Facts(
        location=files.folder.location,
        problem=about["problem"]["name"],
        shape=shape,
        vocabulary=vocabulary,
        settings=files.settings(),
        method=about["method"],
        method_reason=about["method_reason"],
        version=about["basecamp_version"],
        result=result,
        steps=result.steps if result else metrics.get("steps", 0),
        seconds=result.seconds if result else metrics.get("seconds", 0.0),
        phases=metrics.get("phases", {}),
        usage=metrics.get("usage", {}),
        candidates=[CandidateResult.of(row, trial) for row in rows for trial in row["candidates"]],
        incumbents=[CandidateResult.of(row, row["best"]) for row in rows if row["best"]],
        coverage=[Coverage.of(row) for row in rows if row.get("coverage")],
        refit=next((row["refit"] for row in reversed(rows) if "states" in (row.get("refit") or {})), {}),
        fitted_file=files.folder.exists(FITTED),
        random_value=exact.random_value(tables, *timing) if tables else sampled.get("random_value"),
        random_stderr=0.0 if tables else sampled.get("random_stderr"),
        bound=informed_bound(tables, *timing, names.get("reward_cuts", levels)) if tables else None,
        returns=optional(RETURNS),
        sample=shown,
        graph=drawing_of(shown.get("trails", []), shape, vocabulary),
    )


def _replay(files: RunFiles, model: TabularModel, shape: Shape) -> dict[str, Any]:
    """Play the saved policy in the stored tabular model, and summarise the episodes."""
    if not files.folder.exists(policy.FILE):
        return {}
    saved_policy = policy.load_policy(files.folder.location)
    cuts = saved_policy.vocabulary.get("reward_cuts", ())
    sizes = (model.actions, model.observations * (len(cuts) + 1), model.horizon or shape.horizon)
    if saved_policy.shape != shape or sizes != (shape.actions, shape.observations, shape.horizon):
        raise InputError(f"the policy and the model in {files.folder.location} are not of the same problem")
    with closing(InlinePool(TabularSimulator(shape, model.dynamics(cuts)))) as pool:
        sampler = Sampler(shape, pool, files.settings().seed, Spent())
        return sample.summary_of(sample.record_sample(sampler, saved_policy.controller), shape)
