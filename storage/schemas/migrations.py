"""From each stored version to the next. These never change once released, so they repeat the constants of their day."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from storage.records import Record, records_in

Fields = dict[str, Any]


def checkpoint_1_to_2(state: Record) -> Record:
    """Version 1 had one method and perhaps a refit, each with its own budget and rules for stopping."""
    old, method = state.fields, state.fields["method"]
    name, shape = method.kind.lower(), method.fields["shape"]
    accounts = {name: {"Paper": _paper, "Layered": _layered, "Pooled": _pooled}[method.kind](method.fields)}
    learners = [method]
    if refit := old["refit"]:
        accounts["refit"] = _refit(refit.fields)
        learners.append(refit)
    published = method.kind == "Paper"
    if not published:
        learners.append(Record("Baselines", {"shape": shape}))
    iterations = method.fields["iterations"] if published else old["iterations"]
    scheduler = {"iterations": iterations, "done": len(old["history"]), "accounts": accounts, "playing": []}
    # Random play is measured again, since the number of its episodes was not kept.
    selection = {key: old["selection"].fields.get(key, 0) for key in ("alpha", "beta", "best", "defences", "longest")}
    selection |= {"episodes": _compared_on(method.fields) if published else None, "random": None, "fewest": None}
    spent = old["spent"].fields
    spent |= {"ends_early": (spent["length"] or math.inf) < shape.fields["horizon"], "cost": 0.0}
    new = {
        "learners": learners,
        "scheduler": Record("Scheduler", scheduler),
        "selection": Record("Selection", selection),
    }
    return Record("State", new | {key: old[key] for key in ("spent", "history", "seconds", "phases")})


def _account(budget: float = 1.0, idle: float = 0.0) -> Record:
    unused = {"debt": 0.0, "exploring": False, "retired": False, "best": None, "mark": None}
    return Record("Account", {"budget": budget, "idle": idle} | unused)


def _drop(fields: Fields, *names: str) -> None:
    for name in names:
        fields.pop(name, None)


def _paper(paper: Fields) -> Record:
    _drop(paper, "done", "rewarded")
    return _account()


def _compared_on(paper: Fields) -> int:
    settings = paper["settings"].fields
    if settings["alpha"] is None:
        return int(min(max(paper["episodes"], 200), 200_000))
    reach = (paper["shape"].fields["horizon"] + 1) / settings["alpha"]
    return math.ceil(min(max(100 * reach**2 * math.log(paper["iterations"] / settings["beta"]), 2), 2**62))


def _layered(layered: Fields) -> Record:
    layered["first_episodes"] = layered["episodes"]
    _drop(layered, "done", "stalled", "at_ceiling", "rewarded")
    return _account()


def _pooled(pooled: Fields) -> Record:
    for view in pooled["views"]:  # the first plane held all steps, and now holds those that the second does not
        for name in ("visits", "rewards"):
            every, uniform = view.fields[name]
            chosen = every - uniform
            view.fields[name] = np.stack([np.maximum(chosen, 0) if name == "visits" else chosen, uniform])
    observations = pooled["shape"].fields["observations"]
    peak = np.zeros(min((observations + 1) * observations, 2**18))
    coverage = Record("Coverage", {"peak": peak, "steps": 0.0, "quiet": 0})
    pooled |= {"spanner": pooled.pop("explorers"), "losses": 0 if pooled.pop("rewarded") else 2, "coverage": coverage}
    pooled["improving"] = None
    return _account(pooled.pop("pace").fields["batch"])


def _refit(refit: Fields) -> Record:
    record = refit.pop("record")
    refit |= {"origin": 0.0, "best": record and record.fields["candidate"].fields["controller"]}
    refit |= {"overpromised": refit.pop("boasts", 0) > 0, "exploring": refit.pop("lost", False)}
    _drop(refit, "idle", "proposed", "steps_seen", "waits_until", "notes")
    return _account(1.56 ** min(refit["rounds"], 20), float(refit.pop("finished")))


def checkpoint_2_to_3(state: Record) -> Record:
    """Version 2 had state for rules that did not pay, and a forest in place of the critic."""
    for learner in state.fields["learners"]:
        _drop(learner.fields, "shares", "overpromised", "value")
        if learner.kind == "Trees":
            learner.fields["critic"] = None
        if learner.kind == "Refit":
            learner.fields["latest"] = [None, *learner.fields.pop("recent")][-1]
    return state


def checkpoint_3_to_4(state: Record) -> Record:
    """In version 3 the hidden states emitted symbols, and never parts."""
    for refit in (learner.fields for learner in state.fields["learners"] if learner.kind == "Refit"):
        refit |= {"reads_parts": False, "encoding": None}
        if counts := refit["counts"]:
            counts.fields["moments"] = counts.fields["sights"][:, :0]
    return state


def checkpoint_4_to_5(state: Record) -> Record:
    """Version 4 kept no record of failures or extreme returns, and its window learners held the run's settings.

    Its method was the first of its learners, and a candidate repeated the kind of its controller. Its scheduler
    rationed turns by debts, which are forgiven.
    """
    for candidate in records_in(state, "Candidate"):
        _drop(candidate.fields, "kind")
    for account in (record.fields for record in records_in(state, "Account")):
        account |= {"patience_used": account.pop("idle"), "last_improvement": account.pop("mark")}
        account |= {"usage": None, "last_charge": 0.0}
        _drop(account, "debt", "behind")
    for refit in records_in(state, "Refit"):
        refit.fields["seeking_rewards"] = refit.fields.pop("exploring")
    for trees in records_in(state, "Trees"):
        trees.fields["best_return"] = trees.fields.pop("top")
    for evaluation in records_in(state, "Evaluation"):
        evaluation.fields["failures"] = 0
    state.fields["spent"].fields["observed"] = Record("Observed", {"failures": 0, "tails": _no_tails(), "stray": None})
    state.fields["selection"].fields["raced"] = _no_tails()
    method = state.fields["learners"][0]
    state.fields["scheduler"].fields["method"] = method.kind.lower()
    settings = method.fields.pop("settings").fields
    options = {name: settings[name] for name in ("window", "episodes", "spanner", "keep_shards")}
    method.fields["options"] = Record("WindowOptions", options)
    _drop(method.fields, "iterations")
    return state


def checkpoint_5_to_6(state: Record) -> Record:
    """Version 5 had other names for a hidden Markov model's counts."""
    names = {
        "moves": "transition_counts",
        "sights": "observation_counts",
        "payoffs": "reward_counts",
        "earned": "reward_sums",
    }
    for counts in records_in(state, "Counts"):
        for old, new in names.items():
            counts.fields[new] = counts.fields.pop(old)
    return state


def _no_tails() -> Record:
    return Record("Tails", {"episodes": 0, "lowest": np.zeros(0), "highest": np.zeros(0)})
