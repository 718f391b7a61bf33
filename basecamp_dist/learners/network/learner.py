"""Proximal policy optimisation (Schulman et al., 2017) under population-based training (Jaderberg et al., 2017).

In each round a network plays a batch of episodes, and `workers.reducers.network.training` improves it on them. From
time to time there is a *contest*, in which a few networks train side by side and the better half stay. They differ in
their *reach*, which is how many steps their advantages look ahead. Contests grow rarer, because they divide the steps
among their members.

The first contest also tries the different designs that `designs` describes.

So that workers never wait for an update, the next batch is played while one is learned from, so by weights that are
one round old. Where many workers share a slow simulator, three batches are played ahead: small batches that lag teach
more than large ones that do not. The lag is fixed in advance, so the result does not depend on how fast anything runs.
It is not corrected for: importance weights made no problem learn faster, and some slower.

A run need not have a budget, so nothing is annealed towards an end. Batches grow and the learning rate falls with the
number of rounds, and the policy that is raced has a running mean of the weights.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

from basecamp_dist.learners.network.designs import adopted, first_trainees, gaps_in, mean_policy, suits_network
from basecamp_dist.loop.candidate import Candidate
from basecamp_dist.loop.cover import Cover
from basecamp_dist.loop.learner import Outcome, Pace, Progress, Review, Turn
from basecamp_dist.loop.sampler import Batch, Behaviour, Sampler
from basecamp_dist.loop.selection import SHORTEST_RACE
from basecamp_dist.loop.settings import Settings
from workers.playing import Controller
from workers.policies.network import NetworkController, Twin
from workers.policies.uniform import UniformController
from workers.reducers.network.gradients import Adam
from workers.reducers.network.trainee import Trainee
from workers.reducers.network.training import Training
from workers.reducers.steps import StepReader
from workers.scores import Scores
from workers.shape import Shape


@dataclass(frozen=True)
class Defaults:
    # When it does not lead off, the action is a single discrete choice and there is no rule, it starts after this many
    # steps, so that the others' first policies come no later.
    warm_up: float = 60_000
    max_warm_up_share: float = 0.1  # Of --max-steps.
    reaches: tuple[float, ...] = (33, 150)  # The steps that the first networks' advantages look ahead.
    reach_factor: float = 3  # A challenger looks this many times as far, or as near, as the leader.
    shortest_reach: float = 5
    members: int = 2  # The networks in a contest. See also `_broadening`.
    max_members: int = 8
    turn_steps: float = 12_000  # For each network, in a first turn. Later turns are longer by their budget.
    turn_cost: float = 2e7  # A large network gets fewer steps, so that choosing its actions costs at most this.
    max_budget: float = 10
    race_episodes: int = 3 * SHORTEST_RACE  # A race plays the greedy network, the drawing one and the incumbent.
    min_turns_in_run: int = 20  # Under --max-steps, turns are short enough for so many.
    min_rounds: int = 8  # In a turn.
    contest_rounds: int = 48  # A change of reach needs this long to show in the returns.
    first_batch_steps: float = 250  # Small batches learn fastest at first. They grow with the square of the age.
    # A compiled simulator plays a larger one in about the same time, as long as --max-steps allows this many of them.
    fast_first_batch_steps: float = 2000
    min_batches_in_run: int = 500
    max_batch_steps: float = 20_000
    max_batch_floats: float = 2e7  # A cap on the features of one batch, which bounds the memory of training.
    long_lag: int = 3  # The rounds that are played ahead if one would leave workers idle. With 5, training can diverge.
    # Each seed of a batch is played several times, with other draws of the actions. See `without_shared_luck`.
    max_twins: int = 4
    min_seeds: int = 3  # A small batch has only pairs of twins, so that it has this many seeds if it can.
    epochs: int = 4
    minibatch_steps: int = 500
    min_minibatches: int = 4
    rate: float = 3e-3  # Adam's learning rate at first. It falls with the square root of the age.
    entropy: float = 0.15  # The weight of the bonus at first. It falls with the square of the age.
    rounds_per_age: float = 150  # A network's age is 1 at first, and grows by 1 in this many rounds.
    imitation_rounds: int = 4
    significance: float = 3  # Standard errors by which a mean return must be higher to count as better.
    min_rise: float = 0.002  # As a share of the gain over random play, the least rise that counts as progress.
    # Learning from a step is charged as this many choices of an action. It takes about eight, but a Python simulator's
    # declared cost leaves out most of the other learners' work too, and the shares must be fair.
    training_cost: float = 3
    race_share: float = 0.06  # Its training episodes already show how it does.
    # The scheduler gives this learner this weight where the others must discretise actions or observations. If it
    # keeps up with them there, it usually passes them in the end. Unless steps are dear, it also leads off there.
    weight: float = 3
    growth: float = 1.12
    patience: int = 12


DEFAULTS = Defaults()


class _Played(NamedTuple):
    """A member's batch for one round."""

    batch: Batch
    seeds: int
    steps: float  # As many as can be expected.


@dataclass
class Networks:
    name: ClassVar[str] = "network"

    members: list[Trainee] = field(default_factory=list)  # The leader is first.
    episodes: int | None = None  # The episodes of a turn, if the user has chosen them.
    rounds: int = 0
    contests: int = 0  # Those that have begun, after the first.
    contest_ends: int = 0  # The round at which the latest contest ends. The next begins at twice this.
    best_return: float | None = None  # The leader's mean training return in the last turn that clearly raised it.

    def __post_init__(self) -> None:
        self._history: list[list[Scores]] = []  # Of the turn under way, each member's returns, round by round.
        self._blow_ups = 0

    @staticmethod
    def suits(shape: Shape, settings: Settings) -> bool:
        return suits_network(shape, settings)

    @staticmethod
    def start(shape: Shape, settings: Settings) -> Networks:
        return Networks(episodes=settings.episodes)

    def pace(self, sampler: Sampler) -> Pace:
        shape = sampler.shape
        favoured = bool(shape.action_size or shape.learned_alphabet)
        warm_up = min(DEFAULTS.warm_up, DEFAULTS.max_warm_up_share * sampler.run_steps)
        leads_off = favoured and sampler.kept is None
        return Pace(
            DEFAULTS.growth,
            DEFAULTS.patience,
            warm_up=0 if shape.action_size or sampler.rule or leads_off else warm_up,
            race_share=DEFAULTS.race_share,
            weight=DEFAULTS.weight if favoured else 1,
            leads_off=leads_off,
        )

    def update(self, sampler: Sampler, cover: Cover, turn: Turn) -> Iterator[float]:
        yield 0.0
        with sampler.phase("network"):
            teacher, own = turn.teacher, self.best_return
            outdone = bool(teacher and own is not None and teacher.value - DEFAULTS.significance * teacher.stderr > own)
            self._choose_members(sampler, outdone, turn.lesson)
            self._history, self._blow_ups = [[] for _ in self.members], 0
            if teacher and outdone:
                for _ in range(DEFAULTS.imitation_rounds):  # The others go on, since they may yet pass the teacher.
                    self._learn(sampler, self._play(sampler, self.rounds, teacher.candidate.controller), imitate=True)
            self._train(sampler, self._rounds_in_turn(sampler, turn.budget))
        order = sorted(range(len(self.members)), key=lambda member: -self._returns(member).mean[0])
        self.members, self._history = [self.members[i] for i in order], [self._history[i] for i in order]

    def _choose_members(self, sampler: Sampler, outdone: bool, lesson: Candidate | None) -> None:
        """End or begin a contest, if one is due. There is always one while another learner's policy is better."""
        size = min(round(DEFAULTS.members * _broadening(sampler)), DEFAULTS.max_members)
        taught = adopted(sampler, lesson, DEFAULTS.reaches[0])
        if taught or not self.members:
            self.members = taught + (self.members or _first_members(sampler, size))
            self.contest_ends = self.rounds + DEFAULTS.contest_rounds
        if self.rounds >= self.contest_ends:
            del self.members[(size + 1) // 2 :]
        if len(self.members) < size and (outdone or self.rounds >= 2 * self.contest_ends):
            self.contests, self.contest_ends = self.contests + 1, self.rounds + DEFAULTS.contest_rounds
            self.members += [_challenger(self.members[0], self.contests + i) for i in range(len(self.members), size)]

    def _rounds_in_turn(self, sampler: Sampler, budget: float) -> int:
        steps = min(DEFAULTS.turn_steps, DEFAULTS.turn_cost / self.members[0].policy.step_cost)
        steps *= min(budget, DEFAULTS.max_budget) * len(self.members) * _broadening(sampler)
        # Short turns spend much on races, and a long one is lost if a time limit cuts it off. This balances the two.
        own_steps = self.rounds * self._episodes(sampler, self.members[0]) * sampler.length / 2  # Roughly, so far.
        steps = max(steps, math.sqrt(2 * DEFAULTS.race_episodes * sampler.length * own_steps))
        steps = sampler.at_most_doubling(min(steps, sampler.max_steps / DEFAULTS.min_turns_in_run))
        episodes = self.episodes or steps / sampler.length
        return max(round(episodes / len(self.members) / self._episodes(sampler, self.members[0])), DEFAULTS.min_rounds)

    def _episodes(self, sampler: Sampler, member: Trainee) -> int:
        """The size of a member's batch."""
        steps = max(self._batch_steps(sampler), _busy_steps(sampler) / (self._lag(sampler) + 1) / len(self.members))
        inputs = member.policy.inputs
        steps = min(steps, DEFAULTS.max_batch_floats / inputs.units / (inputs.features + member.policy.hidden))
        return max(round(steps / sampler.length), 2)

    def _batch_steps(self, sampler: Sampler) -> float:
        """The size of the batch that teaches most for its steps, whatever the number of workers."""
        steps = min(_first_batch_steps(sampler) * _age(self.rounds) ** 2, DEFAULTS.max_batch_steps)
        return max(steps * _broadening(sampler), 2 * sampler.length)

    def _lag(self, sampler: Sampler) -> int:
        """The rounds that are played ahead of the one that is learned from."""
        return 1 if _busy_steps(sampler) <= 2 * len(self.members) * self._batch_steps(sampler) else DEFAULTS.long_lag

    def _train(self, sampler: Sampler, rounds: int) -> None:
        under_way, lag = deque([self._play(sampler, self.rounds)]), self._lag(sampler)
        for _ in range(rounds - 1):
            if not self._has_steps(sampler):
                break
            under_way.append(self._play(sampler, self.rounds + len(under_way)))
            if len(under_way) > lag:
                self._learn(sampler, under_way.popleft())
        for batches in under_way:
            self._learn(sampler, batches)

    def _has_steps(self, sampler: Sampler) -> bool:
        """Whether the limit on steps allows one more round."""
        expected = self._episodes(sampler, self.members[0]) * sampler.length
        return sampler.steps_left >= len(self.members) * max(expected, 2 * sampler.shape.horizon)

    def _play(self, sampler: Sampler, round_number: int, teacher: Controller | None = None) -> dict[int, _Played]:
        """Start a batch for each member, by its number. A teacher plays one for the last member alone."""
        batches, numbers = {}, range(len(self.members))[-1 if teacher else 0 :]
        wanted = {number: self._episodes(sampler, self.members[number]) for number in numbers}
        # Steps are reserved as if every episode reached the horizon, so each member must leave the others their share.
        most = sampler.affordable(max(wanted.values()), len(numbers) * sampler.shape.horizon, least=2)
        for number in numbers:
            member, episodes = self.members[number], min(wanted[number], most)
            players = [teacher] if teacher else _twins(member.policy, episodes)
            # All members get the same seeds too, so that luck does not decide which of them leads.
            behaviours, seeds = [Behaviour(each, parts=True) for each in players], episodes // len(players)
            item = sampler.common_item(behaviours, seeds, f"member-{number}", "network", round_number)
            batches[number] = _Played(sampler.start([item]), seeds, seeds * len(players) * sampler.length)
        return batches

    def _learn(self, sampler: Sampler, batches: dict[int, _Played], imitate: bool = False) -> None:
        """Train each of these members on its batch, which makes one round."""
        jobs = {}
        for number, (batch, seeds, steps) in batches.items():
            member = self.members[number]
            age = _age(member.rounds) + member.maturity
            training = Training(
                sampler.shape,
                member,
                sampler.seed("network", self.rounds, number),
                rate=DEFAULTS.rate / math.sqrt(age),
                entropy=DEFAULTS.entropy / age**2,
                epochs=DEFAULTS.epochs,
                minibatches=max(round(steps / DEFAULTS.minibatch_steps), DEFAULTS.min_minibatches),
                fixed_length=not sampler.spent.ends_early,
                episode_seeds=seeds,
                imitate=imitate,
            )
            jobs[number] = batch.reduce(training)
            sampler.charge(steps * member.policy.step_cost * DEFAULTS.training_cost)
        for number, job in jobs.items():
            trained, returns = job.result()
            if trained.is_finite():
                self.members[number] = trained
            else:  # It starts again from its last good weights, with a fresh optimiser and a lower rate.
                self.members[number], self._blow_ups = _calmed(self.members[number]), self._blow_ups + 1
            if not imitate:
                self._history[number].append(returns)
        self.rounds += 1

    def _returns(self, member: int) -> Scores:
        """Those of the later half of the turn."""
        history = self._history[member]
        return Scores.merge(history[len(history) // 2 :])

    def candidates(self) -> list[Candidate]:
        """The leader with its mean weights, in two forms: one plays the likeliest action, and the other draws."""
        if not (self._history and self._history[0]):
            return []
        policy = mean_policy(self.members[0])
        forms = {"greedy network": replace(policy, greedy=True), "drawing network": policy}
        return [Candidate(form, None, policy.weights.size, line) for line, form in forms.items()]

    def review(self, outcome: Outcome) -> Review:
        """Judge progress by the training episodes, which are many more than a race has."""
        returns, leader = self._returns(0), self.members[0]
        mean = float(returns.mean[0])
        margin = DEFAULTS.significance * returns.stderr(0) + DEFAULTS.min_rise * outcome.gain
        rising = self.best_return is None or mean > self.best_return + margin
        self.best_return = mean if rising else self.best_return
        metrics = {
            "rounds": self.rounds,
            "mean_return": mean,
            "reach": leader.reach,
            "units": leader.policy.inputs.units,
            "cubic": leader.policy.cubic,
        }
        progress = Progress.IMPROVING if rising else Progress.STALLED
        return Review({self.name: metrics | {"blow_ups": self._blow_ups}}, progress)

    def explorers(self, sampler: Sampler) -> list[Behaviour]:
        """None: its actions need not be on the menu, and then the learners that count symbols could not use them."""
        return []


def _first_batch_steps(sampler: Sampler) -> float:
    fast = min(DEFAULTS.fast_first_batch_steps, sampler.run_steps / DEFAULTS.min_batches_in_run)
    return DEFAULTS.first_batch_steps if sampler.shape.slow else max(fast, DEFAULTS.first_batch_steps)


def _busy_steps(sampler: Sampler) -> float:
    """The steps that must be under way to keep many workers of a slow simulator busy.

    A batch lasts as long as its longest episode, so each worker needs two of that length: one to play, and one queued.
    """
    workers, longest = 2 * sampler.worker_pairs, min(2 * sampler.length, sampler.shape.horizon)
    return 2 * workers * longest if sampler.worker_pairs > 1 else 0.0


def _broadening(sampler: Sampler) -> float:
    """The factor by which --width enlarges both batches and contests."""
    return math.sqrt(sampler.width)


def _age(rounds: int) -> float:
    return 1 + rounds / DEFAULTS.rounds_per_age


def _twins(policy: NetworkController, episodes: int) -> list[Controller]:
    count = min(max(episodes // DEFAULTS.min_seeds, 2), DEFAULTS.max_twins, episodes)
    return [Twin(**vars(policy), number=number) for number in range(count)]


def _challenger(leader: Trainee, number: int) -> Trainee:
    """It has the leader's weights. Challengers with even numbers look further ahead, and the others less far."""
    factor = DEFAULTS.reach_factor ** (-1 if number % 2 else 1)
    return replace(leader, reach=max(leader.reach * factor, DEFAULTS.shortest_reach))


def _first_members(sampler: Sampler, count: int) -> list[Trainee]:
    """Some random episodes show which readings can be missing, which decides the networks' inputs."""
    shape, episodes = sampler.shape, sampler.affordable(max(DEFAULTS.first_batch_steps / sampler.length, 2), least=2)
    items = sampler.items([Behaviour(UniformController(), parts=True)], episodes, "network-gaps", count=1)
    gaps = gaps_in(sampler.reduce(items, StepReader(shape)).result(), shape)
    return first_trainees(sampler, gaps, count, DEFAULTS.reaches)


def _calmed(member: Trainee) -> Trainee:
    adams = Adam.start(member.actor_adam.mean.size), Adam.start(member.critic_adam.mean.size)
    rounds = 2 * member.rounds + 1 if member.rounds else 0
    return replace(member, actor_adam=adams[0], critic_adam=adams[1], rounds=min(rounds, 10**6))
