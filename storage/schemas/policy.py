"""policy.zip, version 1. The kernels check no index, so whatever passes here must be safe to play."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from storage.schemas.actions import action_sizes
from storage.schemas.formats import Format
from storage.schemas.language import PLAIN, Array, Either, Kind, Maybe, Real, Sizes, Whole, check
from storage.schemas.vocabulary import VOCABULARY, check_vocabulary

CAP = 2**30  # A policy may unpack to at most this many bytes.
# For play, a belief policy's states and each set of its alpha vectors are padded to a multiple of this.
_PADDING_MULTIPLE = 16
_STATUS_STATISTICS = 4  # Each part that can be missing or infinite has this many extra statistics.
_PROBABILITY = Real(0, 1.001)  # The margin above 1 allows for rounding.


def sizes_of(shape: dict[str, Any]) -> Sizes:
    """Return the dimensions that a problem's shape fixes for all the arrays of a file."""
    sizes = {name: int(shape[name]) for name in ("actions", "observations", "horizon")}
    moves = sizes["actions"] + bool(shape["first_observation"])
    sizes["parts"] = len(shape.get("parts", ()))
    if space := shape.get("action_space"):
        values = action_sizes(space)
        sizes |= {"action_parts": len(values), "row": sizes["parts"] + 1 + sum(values) * shape["masks"] + len(values)}
    else:
        sizes |= {"action_parts": 1, "row": sizes["parts"] + 1}
    return sizes | {"moves": moves, "symbols": moves * sizes["observations"]}


def _shape_rule(shape: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    if sizes["symbols"] >= 2**31:
        yield "has more pairs of an action and an observation than a step's 32 bits can number"


def _window_rule(window: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    if not window["starts"].size:
        yield "has no members"
    if int(window["bases"].max()) + int(window["offsets"].max()) + sizes["nodes"] > sizes["entries"]:
        yield "has bases and offsets that lead past the end of its actions"


def _belief_rule(belief: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    edges = belief["edges"]
    if not 0.99 < belief["start"].sum(dtype=np.float64) < 1.01:
        yield "has an initial belief that does not add up to 1"
    if len(edges) < 2 or edges[0] != 0 or edges[-1] != sizes["plans"] or (edges[1:] <= edges[:-1]).any():
        yield "has edges that do not rise from 0 to the number of plans"
    if belief["stages"].max() >= len(edges) - 1:
        yield "has a stage with no set of plans"
    plans = _PADDING_MULTIPLE * int(((np.diff(edges) - 1) // _PADDING_MULTIPLE + 1).sum())
    rows = sizes["moves"] * sizes["states"] + sizes["symbols"] + plans
    # The kernel numbers plans in a float32, which is exact up to 2**24.
    if plans > 2**24 or 4 * rows * (sizes["states"] + -sizes["states"] % _PADDING_MULTIPLE) > CAP:
        yield "would be too large once laid out for play"


def _parts_rule(belief: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    yield from _belief_rule(belief, sizes)
    values, gaps = belief["encoding"].fields["sizes"], belief["encoding"].fields.get("gaps", ())
    if sizes["moves"] == sizes["actions"]:
        yield "reads the parts of a first observation that the problem lacks"
    if not sizes["parts"] or sizes["statistics"] != 1 + np.where(values, values, 2).sum() + _STATUS_STATISTICS * len(
        gaps
    ):
        yield "has weights that do not fit the parts"


def _forest_rule(forest: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    leaf, left = forest["feature"] < 0, forest["left"].astype(np.int64)
    if (left[leaf] >= sizes["leaves"]).any():
        yield "has a leaf without values"
    if (left[~leaf] <= np.flatnonzero(~leaf)).any() or (left[~leaf] + 1 >= sizes["nodes"]).any():
        yield "has a node that does not have two children among the later nodes"


def _trees_rule(trees: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    kind, column, parameter = trees["features"].T
    if not sizes["parts"] or trees["watched"] >= sizes["parts"] or (column > sizes["parts"]).any():
        yield "reads a part that the problem lacks"
    if (kind > 10).any() or (parameter[kind == 4] < 1).any():
        yield "has a feature of an unknown kind"
    if trees["forest"].fields["feature"].max(initial=-1) >= sizes["features"]:
        yield "splits on a feature that it lacks"
    if not trees["low"] < trees["high"]:
        yield "has an empty range for its readings"


def _inputs_rule(inputs: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    if not inputs["columns"].size or inputs["columns"].max() >= sizes["row"]:
        yield "reads a part that the problem lacks"
    if (inputs["codes"][:, 0] >= sizes["inputs"]).any():
        yield "flags a value of an input that it lacks"


def _network_rule(network: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    """That its outputs fit the parts' numbers of values is checked when it is bound to a problem."""
    (units, inputs), fields = network["inputs"].fields["columns"].shape, network["inputs"].fields
    sums = 2 * len(fields["gates"]) * (len(fields["summed"]) + 1)
    features = 6 * inputs + sums + 2 * len(fields["codes"]) + 3 + 2 * inputs * (units > 1)
    hidden, outputs = network["hidden"], network["outputs"]
    weights = (features + units + hidden + 1) * hidden + outputs * (hidden + 1 + features)
    if (sizes["features"], sizes["weights"], sizes["units"]) != (features, weights, units):
        yield "has weights that do not fit its inputs"
    if sorted(network["slots"].ravel().tolist()) != list(range(sizes["action_parts"])):
        yield "does not choose each part of the action once"


def kind_rule(holder: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    """Check that a record's `controller` is of a class that its `kind` allows."""
    if holder["controller"].kind not in (each.name for each in CONTROLLERS[holder["kind"]]):
        yield f"is of the kind {holder['kind']!r}, but has a {holder['controller'].kind}"


def _policy_rule(policy: dict[str, Any], sizes: Sizes) -> Iterator[str]:
    yield from kind_rule(policy, sizes)
    check({str: PLAIN}, policy["vocabulary"])
    check_vocabulary(policy["vocabulary"], policy["shape"].fields)


SHAPE = Kind(
    "Shape",
    {
        "actions": Whole(1, 2**16 - 1),
        "observations": Whole(1),
        "horizon": Whole(1, 10_000_000),
        "discount": Real(0, 1),
        "time_varying": bool,
        "first_observation": bool,
        "terminates": bool,
        "step_cost": Real(1e-6, 1e15),
        "parts?": [Whole()],
        "part_names?": [str],
        "sees_rewards?": bool,
        "masks?": bool,
        "copies_state?": bool,
        "learned_alphabet?": bool,
        "action_space?": Maybe({str: PLAIN}),
        "ongoing?": bool,
    },
    _shape_rule,
    shares=sizes_of,
)
WINDOWS = Kind(  # This holds any number of window policies (its members) that share one graph.
    "WindowController",
    {
        "successor": Array("uint16 int32 uint32 int64", "nodes symbols", below="nodes"),
        "actions": Array("uint16", "entries", below="actions"),
        "offsets": Array("int64", "horizon", below="entries"),
        "starts": Array("int64", "members", below="nodes"),
        "bases": Array("int64", "members", below="entries"),
    },
    _window_rule,
)
_SINGLE_MEMBER = {"starts": Array("int64", "1", below="nodes"), "bases": Array("int64", "1", below="entries")}
WINDOW = replace(WINDOWS, fields=WINDOWS.fields | _SINGLE_MEMBER)
BELIEF = Kind(
    "BeliefController",
    {
        "start": Array("float32", "states", within=_PROBABILITY),
        "transition": Array("float32", "moves states states", within=_PROBABILITY),
        "emission": Array("float32", "moves observations states", within=_PROBABILITY),
        "values": Array("float32", "plans states", within=Real()),
        "actions": Array("int64", "plans", below="actions"),
        "edges": Array("int64", "edges", within=Real(0)),
        "stages": Array("int64", "horizon", below="edges"),
        "breadth": Real(0, 1e6),
    },
    _belief_rule,
)
ENCODING = Kind(
    "Encoding",
    {"sizes": Array("int64", "parts", within=Real(0, 2**16)), "centre": Array("float64", "parts", within=Real())}
    | {"spread": Array("float64", "parts", within=Real(1e-300)), "gaps?": Array("int64", "gaps", below="parts")},
)
PARTS = Kind(
    "PartsController",
    {name: field for name, field in BELIEF.fields.items() if name not in ("emission", "breadth")}
    | {"encoding": ENCODING, "weights": Array("float32", "moves statistics states", within=Real())}
    | {"information?": Array("float64", "parts", within=Real(0))},  # Only earlier releases store it.
    _parts_rule,
)
FOREST = Kind(
    "Forest",
    {"feature": Array("int32", "nodes", within=Real(-1)), "cut": Array("float32", "nodes", within=Real())}
    | {"left": Array("int32", "nodes", within=Real(0)), "roots": Array("int32", "trees", below="nodes")}
    | {"values": Array("float32", "leaves actions", within=Real())},
    _forest_rule,
)
TREES = Kind(
    "TreeController",
    {"features": Array("int32", "features 3", within=Real(0)), "forest": FOREST}
    | {"table": Array("float32", "1024", within=Real()), "watched": Whole(), "low": Real(), "high": Real()}
    | {"greedy": bool, "gains?": Array("float64", "features", within=Real(0))},  # Only earlier releases store gains.
    _trees_rule,
)
INPUTS = Kind(
    "Inputs",
    {"columns": Array("int64", "units inputs", within=Real(0)), "is_amount": Array("bool", "inputs")}
    | {"matches": Array("float32", "inputs", within=Real())}
    | {"gates": Array("int64", "gates", below="inputs"), "summed": Array("int64", "summed", below="inputs")}
    | {"codes": Array("int64", "codes 2", within=Real(0))},
    _inputs_rule,
)
NETWORK = Kind(
    "NetworkController",
    {"inputs": INPUTS, "slots": Array("int64", "units slots"), "hidden": Whole(1), "outputs": Whole(1), "greedy": bool}
    | {
        "centre": Array("float32", "features", within=Real()),
        "spread": Array("float32", "features", within=Real(1e-35)),
    }
    | {"weights": Array("float32", "weights", within=Real())}
    | {"log_deviations": Array("float32", "slots", within=Real(-10, 10))}
    | {"stretch": Array("float32", "slots", within=Real(1)), "cubic": bool},
    _network_rule,
)
CONTROLLERS = {
    "window": [WINDOW],
    "graph": [replace(WINDOW, name="GraphController")],
    "belief": [BELIEF, PARTS],
    "trees": [TREES],
    "network": [NETWORK],
    "random": [Kind("UniformController", {})],
}
CONTROLLER = Either(*(each for kinds in CONTROLLERS.values() for each in kinds))

POLICY = Format(
    "policy",
    Kind(
        "Policy",
        {"shape": SHAPE, "kind": set(CONTROLLERS), "controller": CONTROLLER, "vocabulary": VOCABULARY},
        _policy_rule,
    ),
    CAP,
    compress=True,
)
