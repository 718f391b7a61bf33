"""What a run keeps in its folder. docs/formats.md describes each file."""

from __future__ import annotations

import gzip
import os
import re
import time
from dataclasses import asdict, fields, replace
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

from basecamp_dist import policy
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.compiled.problem import factored_problem
from basecamp_dist.problems.load import from_recipe, tabular_problem
from basecamp_dist.problems.models import files as model_files
from basecamp_dist.problems.models.pomdpx.model import FactoredModel
from basecamp_dist.problems.models.pomdpx.reader import MAX_BYTES, parse_pomdpx
from basecamp_dist.problems.models.tabular import TabularModel
from basecamp_dist.problems.options import ProblemOptions
from basecamp_dist.problems.problem import Problem
from basecamp_dist.problems.user_code.trust import check_rule_trust
from basecamp_dist.result import Result
from basecamp_dist.run import sample
from basecamp_dist.run.kept import KeptFiles
from basecamp_dist.run.rules import Rule, load_rule
from basecamp_dist.version import __version__
from storage.errors import InputError
from storage.files import delete_file
from storage.run_folder import RUN_FILE, RunFolder
from storage.schemas.formats import check_file, reading
from storage.schemas.model import TABLES
from storage.schemas.run import VERSION, read_document
from workers.failures.guard import Guard
from workers.shape import Shape

T = TypeVar("T")

MODEL = "model.zip"
METRICS = "metrics.json"
RESULT = "result.json"
FITTED = "fitted.pomdp"
SHARDS = "shards"
FACTORS = "model.pomdpx.gz"
RETURNS = "returns.json"
RULE = "rule.zip"
STATE = "state.zip"
EARLIER = "earlier"


def default_location(problem_name: str) -> str:
    """Return a path under runs/ that does not exist yet, made from the problem's name and the time."""
    stem = model_files.stem(os.path.basename(problem_name))
    base = f"runs/{re.sub(r'[^A-Za-z0-9]+', '-', stem).strip('-')[:40] or 'run'}-{time.strftime('%Y%m%d-%H%M%S')}"
    return next(name for i in count(1) if not Path(name := f"{base}-{i}" if i > 1 else base).exists())


class RunFiles:
    def __init__(self, folder: RunFolder) -> None:
        self.folder = folder

    def begin(self, problem: Problem, settings: Settings, rule: Rule | None, reason: str) -> None:
        """Write a new run's files. The one that marks a run comes last, so a marked run can always be resumed."""
        self.save_rule(rule)
        if problem.model is not None:
            self.folder.write(MODEL, TABLES.dump(problem.model.to_arrays(), {}))
        if problem.factors is not None:
            self.folder.write(FACTORS, gzip.compress(problem.factors.source, 6, mtime=0))
        if problem.opening is not None and settings.keeps_episodes(problem.simulator.shape):
            KeptFiles(self.folder, problem.simulator.shape).save_opening(problem.opening)
        about = {
            "name": problem.name,
            "shape": asdict(problem.simulator.shape),
            "vocabulary": problem.vocabulary,
            "recipe": problem.recipe,
        }
        chosen = {
            "settings": asdict(settings),
            "method": settings.method_for(problem.simulator.shape),
            "method_reason": reason,
        }
        self.write(RUN_FILE, {"basecamp_version": __version__, "problem": about} | chosen)

    def write(self, name: str, document: dict[str, Any]) -> None:
        self.folder.write_json(name, {"format_version": VERSION} | document)

    def read(self, name: str) -> dict[str, Any]:
        return read_document(self.folder, name)

    def settings(self) -> Settings:
        return _from_json(Settings, self.read(RUN_FILE)["settings"])

    def change_settings(self, settings: Settings) -> None:
        self.write(RUN_FILE, self.read(RUN_FILE) | {"settings": asdict(settings)})

    def shape(self) -> Shape:
        return _from_json(Shape, self.read(RUN_FILE)["problem"]["shape"])

    def model(self) -> TabularModel | None:
        if not self.folder.exists(MODEL):
            return None
        where = self.folder.locate(MODEL)
        check_file(where, TABLES.cap)
        with reading(where, TABLES.noun):
            return TabularModel.from_arrays(TABLES.load(self.folder.read(MODEL), {}, where))

    def factors(self) -> FactoredModel | None:
        if not self.folder.exists(FACTORS):
            return None
        check_file(where := self.folder.locate(FACTORS), MAX_BYTES)
        return parse_pomdpx(model_files.unpacked(self.folder.read(FACTORS), where, MAX_BYTES), where)

    def problem(self, guard: Guard | None = None, trial_steps: int | None = None) -> Problem:
        """Load the run's problem from its stored model, or else by importing its simulator again."""
        return self._problem(guard, trial_steps).as_ongoing(self.shape().ongoing)

    def _problem(self, guard: Guard | None, trial_steps: int | None) -> Problem:
        about = self.read(RUN_FILE)["problem"]
        options = ProblemOptions().matching(self.shape(), about["vocabulary"])
        if (model := self.model()) is not None:
            return tabular_problem(model, about["name"], options)
        if (factors := self.factors()) is not None:
            return factored_problem(factors, about["name"], options)
        if about["recipe"] is None:
            raise InputError(
                f"the simulator of {self.folder.location} cannot be imported by name: "
                "resume it from Python, with basecamp_dist.resume(run, problem=your_factory)"
            )
        return from_recipe(about["recipe"], guard, trial_steps)

    def save_rule(self, rule: Rule | None) -> None:
        """Keep a copy of a rule that is a saved policy, since the original may move or be given more budget."""
        if rule and rule.policy:
            self.folder.write(RULE, policy.policy_bytes(rule.policy))
        elif rule and self.folder.exists(RULE):
            delete_file(self.folder.locate(RULE))

    def rule(self) -> Rule | None:
        """Load the run's rule from its copy, or else by importing it again."""
        if (settings := self.settings()).rule is None:
            return None
        if self.folder.exists(RULE):
            return replace(load_rule(self.folder.locate(RULE)), name=settings.rule)
        if settings.rule_source is None:
            raise InputError(
                f"the rule of {self.folder.location} cannot be imported by name: "
                "resume it from Python, with basecamp_dist.resume(run, rule=your_rule)"
            )
        check_rule_trust(settings.rule_source)
        return replace(load_rule(settings.rule_source), name=settings.rule)

    def save_policy(self, best: policy.Policy) -> None:
        self.folder.write(policy.FILE, policy.policy_bytes(best))

    def save_result(self, result: Result) -> None:
        """Write the result. The run's location is left out, since a run can be moved."""
        self.write(RESULT, {key: value for key, value in asdict(result).items() if key != "run"})

    def keep_earlier(self, result: Result) -> None:
        """Copy a finished run's policy and figures to a folder of their own, before more budget replaces them."""
        self.folder.drop_checkpoints()  # Any that a kill has left behind are older than the result.
        for name in (policy.FILE, METRICS, RETURNS, sample.FILE, FITTED, RESULT):
            if self.folder.exists(name):
                self.folder.write(f"{EARLIER}/{result.extensions}/{name}", self.folder.read(name))

    def final_result(self) -> Result | None:
        """Return the run's result, unless it has none or has been given more budget since."""
        result = self.result()
        return result if result and result.extensions == self.settings().extensions else None

    def result(self) -> Result | None:
        if not self.folder.exists(RESULT):
            return None
        return _from_json(Result, self.read(RESULT) | {"run": self.folder.location})


def _from_json(cls: type[T], stored: dict[str, Any]) -> T:
    """Make a dataclass from stored fields. Unknown keys are ignored, and missing fields take their defaults."""
    return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})  # type: ignore[arg-type]
