"""A checkpoint, version 1. The reader gives the dimensions of `policy.sizes_of`, from the run's shape.

A field marked "?" is absent from the oldest checkpoints.
"""

from storage.schemas.formats import Format
from storage.schemas.language import PLAIN, Array, Either, Kind, Maybe, Real, Whole
from storage.schemas.policy import CONTROLLER, CONTROLLERS, SHAPE, WINDOW, WINDOWS, kind_rule
from storage.schemas.run import SETTINGS

CANDIDATE = Kind(
    "Candidate", {"controller": CONTROLLER, "kind": set(CONTROLLERS), "promised": Maybe(float), "size": int}, kind_rule
)
TRIAL = Kind(
    "Trial",
    {"candidate": CANDIDATE, "value": float, "stderr": float, "lead": float, "lead_stderr": float}
    | {"won": bool, "gained": bool},
)
SELECTION = Kind(
    "Selection",
    {"alpha": Maybe(float), "beta": float, "random_value": Maybe(float), "random_stderr?": float, "best": Maybe(TRIAL)}
    | {"resolution": float, "defences?": int, "longest?": int, "creep": float, "creep_variance": float},
)

_METHOD = {"shape": SHAPE, "settings": Kind("Settings", SETTINGS), "min_count": Whole(1), "rewarded": bool}
TALLY = Kind("Tally", {"keys": Array("int64", "entries", within=Real(0)), "sums": Array("float64", "entries columns")})
SAMPLE = Kind("Sample", {"tally": TALLY, "window": Whole()})
SPANNERS = Kind("Spanners", {"controller": WINDOWS, "layer": Array("int64", "controller.members")})
PAPER = Kind(
    "Paper",
    _METHOD
    | {"window": Whole(), "episodes": Whole(1), "iterations": Whole(1), "done": Whole()}
    | {"spanners": [SPANNERS], "samples": [SAMPLE], "sink_reward": float},
)
LAYERED = Kind(
    "Layered",
    _METHOD
    | {"window": Whole(), "episodes": Whole(1), "shares": Array("float64", "horizon"), "samples": [SAMPLE]}
    | {"earlier": [SAMPLE], "ranks": [int], "done": Whole(), "stalled": int, "at_ceiling": bool},
)

PACE = Kind(
    "Pace",
    {"unit": float, "split": float, "memory": float, "race_share": float, "batch": float, "done": Whole()}
    | {"sampled": float, "gained_at": float, "stalled": int, "blurred": bool, "patience?": int, "top": Maybe(float)},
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
POOLED = Kind(
    "Pooled",
    _METHOD
    | {"pace": PACE, "views": [VIEW], "latest": [WINDOW], "best": Maybe(WINDOW), "explorers": Maybe(EXPLORERS)}
    | {"spanner_debt": float, "edges": int},
)

COUNTS = Kind(
    "Counts",
    {
        "start": Array("float32", "states"),
        "moves": Array("float32", "moves states states"),
        "sights": Array("float32", "moves observations states"),
        "payoffs": Array("float32", "moves observations bins states"),
        "earned": Array("float64", "moves states"),
    },
)
REFIT = Kind(
    "Refit",
    {"rounds": Whole(), "finished": bool, "idle": float, "levels": Array("float64", "levels"), "counts": Maybe(COUNTS)}
    | {"recent": [CONTROLLER], "record": Maybe(TRIAL), "winning_rewards": Maybe(Array("float64", "actions states"))}
    | {"proposed": [(CONTROLLER, Array("float64", "actions _"))], "boasts?": int, "lost?": bool}
    | {"steps_seen": int, "waits_until": float, "notes": {str: PLAIN}},
)

STATE = Kind(
    "State",
    {
        "method": Either(PAPER, LAYERED, POOLED),
        "refit": Maybe(REFIT),
        "selection": SELECTION,
        "iterations": Maybe(Whole(1)),
        "spent": Kind("Spent", {"steps": Whole(), "length": Maybe(float)}),
        "history": [{str: PLAIN}],
        "seconds": float,
        "phases": {str: float},
    },
)

CHECKPOINT = Format("checkpoint", STATE, cap=2**32, migrations=())
