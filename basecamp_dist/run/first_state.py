"""The state from which a command goes on: a new one, a checkpoint's, or that of a run that is given more budget."""

from __future__ import annotations

from basecamp_dist.learners.choice import choose_learners
from basecamp_dist.learners.network.imitation import Imitation
from basecamp_dist.loop.candidate import Candidate, Trial
from basecamp_dist.loop.driver import State
from basecamp_dist.loop.selection import LONGEST_RACE
from basecamp_dist.loop.settings import Settings
from basecamp_dist.problems.problem import Problem
from basecamp_dist.result import Result
from basecamp_dist.run.files import METRICS, RunFiles
from basecamp_dist.run.rules import Rule


def first_state(
    problem: Problem, settings: Settings, rule: Rule | None, stored: State | None, files: RunFiles
) -> State:
    """`stored` is the run's last saved state, if it has one."""
    fresh, _ = choose_learners(problem.simulator.shape, settings)
    fresh.spent.steps = problem.vocabulary.get("sampled", 0)
    for learner in fresh.learners:
        if rule and isinstance(learner, Imitation):
            learner.given = rule.candidate(problem)
    state = stored or fresh
    if not stored and (earlier := files.result()):
        state.history = files.read(METRICS)["iterations"] if files.folder.exists(METRICS) else []
        _begin_from_policy(state, earlier, problem, settings)
    if state.extensions < settings.extensions:
        _reopen(state, fresh, settings)
        state.extensions = settings.extensions
        state.steps_before, state.seconds_before = state.spent.steps, state.seconds
    return state


def _reopen(state: State, fresh: State, settings: Settings) -> None:
    """Wake the learners. Which of them suit the run may have changed with the cost of a step, or with a new rule."""
    own = {learner.name: learner for learner in state.learners}
    if settings.rule and settings.rule_since > state.extensions:  # The new rule is copied as the first was.
        own.pop(Imitation.name, None)
        state.scheduler.accounts.pop(Imitation.name, None)
    state.learners = [own.pop(learner.name, learner) for learner in fresh.learners]
    state.learners += [learner for learner in own.values() if isinstance(learner, Imitation)]
    scheduler, names = state.scheduler, [learner.name for learner in state.learners]
    scheduler.playing = [name for name in scheduler.playing if name in names]
    scheduler.wake()
    if scheduler.done == scheduler.iterations and settings.method != "paper":
        scheduler.iterations = None


def _begin_from_policy(state: State, result: Result, problem: Problem, settings: Settings) -> None:
    """A run that has kept only its policy begins anew, with that as its incumbent. It teaches, unless a rule does."""
    policy = Candidate(result.policy.controller, result.promised, result.window or result.hidden_states or 0)
    state.selection.best = Trial(policy, result.value, result.stderr, 0.0, 0.0, won=True, gained=False)
    state.selection.longest = min(result.episodes, LONGEST_RACE)
    state.spent.steps, state.seconds = result.steps, result.seconds
    if policy.kind.learned and settings.method != "paper" and not settings.rule:
        teacher = Imitation.start(problem.simulator.shape, settings)
        teacher.given = policy
        state.learners.append(teacher)
