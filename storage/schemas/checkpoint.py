"""A checkpoint, version 6. The reader gives the dimensions of `policy.sizes_of`, from the run's shape."""

from collections.abc import Iterator
from typing import Any

from storage.schemas.formats import Format
from storage.schemas.language import PLAIN, Array, Either, Kind, Maybe, Real, Sizes, Whole
from storage.schemas.migrations import (
    checkpoint_1_to_2,
    checkpoint_2_to_3,
    checkpoint_3_to_4,
    checkpoint_4_to_5,
    checkpoint_5_to_6,
)
from storage.schemas.policy import CONTROLLER, ENCODING, NETWORK, SHAPE, TREES, WINDOW, WINDOWS


def _refit_rule(refit: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    """With factored emissions, the only symbols are whether the episode goes on or has ended."""
    if refit["counts"] and sizes["counts.shown"] not in ((1, 2) if refit["reads_parts"] else (sizes["observations"],)):
        yield "has counts of other observations than the problem's"


def _tails_rule(tails: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    if bool(tails["episodes"]) != bool(sizes["kept"]):
        yield "has episodes without their returns"


def _imagination_rule(learner: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    if len(learner["members"]) != len(learner["sparsities"]):
        yield "does not have one sparsity for each member"


CANDIDATE = Kind(
    "Candidate",
    {"controller": CONTROLLER, "promised": Maybe(float), "size": int, "line?": Maybe(str), "from_rule?": bool},
)
TRIAL = Kind(
    "Trial",
    {"candidate": CANDIDATE, "value": float, "stderr": float, "lead": float, "lead_stderr": float}
    | {"won": bool, "gained": bool},
)
EVALUATION = Kind(
    "Evaluation",
    dict.fromkeys(("value", "stderr", "ci_low", "ci_high"), float) | {"episodes": Whole(1), "failures": Whole()},
)
TAILS = Kind(
    "Tails", {"episodes": Whole(), "lowest": Array("float64", "kept"), "highest": Array("float64", "kept")}, _tails_rule
)
OBSERVED = Kind("Observed", {"failures": Whole(), "tails": TAILS, "stray": Maybe(str)})
SPENT = Kind(
    "Spent", {"steps": Whole(), "length": Maybe(float), "ends_early": bool, "cost": Real(0), "observed": OBSERVED}
)
SELECTION = Kind(
    "Selection",
    {"alpha": Maybe(float), "beta": float, "episodes": Maybe(Whole(1)), "random": Maybe(EVALUATION)}
    | {"best": Maybe(TRIAL), "defences": Whole(), "longest": Whole(), "fewest": Maybe(Whole()), "raced": TAILS}
    | {"forms?": {str: Kind("Form", {"variance": Real(0), "lead": float, "episodes": Real(0)})}},
)
ACCOUNT = Kind(
    "Account",
    {"budget": Real(0), "usage": Maybe(Real(0)), "last_charge": Real(0), "patience_used": Real(0)}
    | {"exploring": bool, "retired": bool, "best": Maybe(TRIAL), "last_improvement": Maybe(TRIAL)}
    | {"taught?": bool, "levelled_off?": bool},
)
SCHEDULER = Kind(
    "Scheduler",
    {
        "iterations": Maybe(Whole(1)),
        "method": Maybe(str),
        "done": Whole(),
        "accounts": {str: ACCOUNT},
        "playing": [str],
        "lesson?": Maybe(CANDIDATE),
    },
)

WINDOW_OPTIONS = Kind(
    "WindowOptions", {"window": Maybe(Whole(1)), "episodes": Maybe(Whole(1)), "spanner": bool, "keep_shards": bool}
)
_METHOD = {"shape": SHAPE, "options": WINDOW_OPTIONS, "min_count": Whole(1)}
TALLY = Kind("Tally", {"keys": Array("int64", "entries", within=Real(0)), "sums": Array("float64", "entries columns")})
SAMPLE = Kind("Sample", {"tally": TALLY, "window": Whole()})
SPANNERS = Kind("Spanners", {"controller": WINDOWS, "layer": Array("int64", "controller.members")})
PAPER = Kind(
    "Paper",
    _METHOD
    | {"window": Whole(), "episodes": Whole(1)}
    | {"spanners": [SPANNERS], "samples": [SAMPLE], "sink_reward": float},
)
LAYERED = Kind(
    "Layered",
    _METHOD
    | {"window": Whole(), "episodes": Whole(1), "samples": [SAMPLE]}
    | {"earlier": [SAMPLE], "ranks": [int], "first_episodes": Whole(1)},
)

TREE = Kind(
    "WindowTree",
    {
        "shape": SHAPE,
        "prefix": Array("int64", "nodes", below="nodes"),
        "last": Array("int64", "nodes", below="symbols"),
        "length": Array("int64", "nodes", below="nodes"),
        "with_actions": bool,
    },
)
VIEW = Kind(
    "PooledCounts",
    {
        "tree": TREE,
        "visits": Array("float32", "2 tree.nodes symbols"),
        "rewards": Array("float64", "2 tree.nodes actions 2"),
    },
)
EXPLORERS = Kind("Explorers", {"controller": WINDOWS, "weights": Array("float64", "controller.members"), "cost": float})
COVERAGE = Kind("Coverage", {"peak": Array("float64", "pairs"), "steps": Real(0), "quiet": Whole()})
POOLED = Kind(
    "Pooled",
    _METHOD
    | {"views": [VIEW], "latest": [WINDOW], "best": Maybe(WINDOW), "spanner": Maybe(EXPLORERS)}
    | {"spanner_debt": float, "edges": int, "improving": Maybe(WINDOW), "coverage": COVERAGE, "losses": Whole()},
)

COUNTS = Kind(
    "Counts",
    {
        "start": Array("float32", "states"),
        "transition_counts": Array("float32", "moves states states"),
        "observation_counts": Array("float32", "moves shown states"),
        "reward_counts": Array("float32", "moves shown bins states"),
        "reward_sums": Array("float64", "moves states"),
        "moments": Array("float32", "moves statistics states"),
    },
)
REFIT = Kind(
    "Refit",
    {"rounds": Whole(), "levels": Array("float64", "levels"), "origin": Real(), "counts": Maybe(COUNTS)}
    | {"latest": Maybe(CONTROLLER), "best": Maybe(CONTROLLER), "seeking_rewards": bool}
    | {"winning_rewards": Maybe(Array("float64", "actions states")), "reads_parts": bool, "encoding": Maybe(ENCODING)},
    _refit_rule,
)
CRITIC = Kind(
    "Critic",
    {"first": Array("float32", "inputs hidden"), "second": Array("float32", "units hidden")}
    | {"last": Array("float32", "units outputs"), "centre": Array("float32", "features")}
    | {"spread": Array("float32", "features"), "unit": Real(0)},
)
TREE_LEARNER = Kind(
    "Trees",
    {
        "policy": TREES,
        "critic": Maybe(CRITIC),
        "episodes": Maybe(Whole(1)),
        "rounds": Whole(),
        "best_return": Maybe(float),
    },
)
ADAM = Kind("Adam", {"mean": Array("float32", "weights"), "square": Array("float32", "weights"), "updates": Whole()})
TRAINEE = Kind(
    "Trainee",
    {"policy": NETWORK, "mean_weights": Array("float32", "weights"), "critic": Array("float32", "critic_weights")}
    | {"actor_adam": ADAM, "critic_adam": ADAM, "throttle": Real(0)}
    | {"reach": Real(1), "reward_centre": Real(), "reward_spread": Real(0), "value_scale": Real(0), "rounds": Whole()}
    | {"waiting?": Whole(), "maturity?": Real(0)},
)
NETWORKS = Kind(
    "Networks",
    {
        "members": [TRAINEE],
        "episodes": Maybe(Whole(1)),
        "rounds": Whole(),
        "contests": Whole(),
        "contest_ends": Whole(),
        "best_return": Maybe(float),
    },
)
IMAGINATION = Kind("Imagination", {"members": [TRAINEE], "sparsities": [Real(0)], "turns": Whole()}, _imagination_rule)
IMITATION = Kind("Imitation", {"by_network": bool, "given": Maybe(CANDIDATE), "best": Maybe(CONTROLLER)})
REACTIVE = Kind("Reactive", {"best": Maybe(WINDOW)})
BASELINES = Kind("Baselines", {"shape": SHAPE})

STATE = Kind(
    "State",
    {
        "learners": [
            Either(PAPER, LAYERED, POOLED, REFIT, TREE_LEARNER, NETWORKS, IMAGINATION, IMITATION, REACTIVE, BASELINES)
        ],
        "scheduler": SCHEDULER,
        "selection": SELECTION,
        "spent": SPENT,
        "history": [{str: PLAIN}],
        "seconds": float,
        "phases": {str: float},
        "chunks?": [str],
        "extensions?": Whole(),
        "steps_before?": Whole(),
        "seconds_before?": Real(0),
    },
)

CHECKPOINT = Format(
    "checkpoint",
    STATE,
    cap=2**32,
    migrations=(checkpoint_1_to_2, checkpoint_2_to_3, checkpoint_3_to_4, checkpoint_4_to_5, checkpoint_5_to_6),
)
