"""The schemas of a run's JSON files, version 1. They list the keys that are read back, and allow any others."""

from __future__ import annotations

from typing import Any

from storage.errors import InputError
from storage.run_folder import RUN_FILE, RunFolder
from storage.schemas.formats import check_file, reading
from storage.schemas.language import PLAIN, Maybe, Real, Whole, check
from storage.schemas.policy import SHAPE
from storage.schemas.vocabulary import VOCABULARY, check_vocabulary

VERSION = 1
MAX_FILE_BYTES = 2**27  # A larger file is refused before it is read, to bound memory.

SETTINGS = (
    {"method": str, "seed": int, "refit": bool, "spanner": bool, "beta": float, "keep_shards": bool}
    | {"horizon_given?": bool, "width?": Whole(1, 4096), "worker_pairs?": Whole(1, 4096), "step_seconds_given?": bool}
    | {"rule?": Maybe(str), "rule_source?": Maybe(str), "rule_since?": Whole(), "track?": [str], "extensions?": Whole()}
    | dict.fromkeys(("window", "episodes", "min_count", "iterations", "max_steps"), Maybe(int))
    | dict.fromkeys(("alpha", "time_limit", "failure_reward?", "step_timeout?", "step_seconds?"), Maybe(float))
)
RUN = {
    "basecamp_version": str,
    "problem": {"name": str, "shape": SHAPE.fields, "vocabulary": VOCABULARY, "recipe": Maybe({})},
    "settings": SETTINGS,
    "method": str,
    "method_reason": str,
}
RESULT = (
    dict.fromkeys(("value", "stderr", "ci_low", "ci_high"), float)
    | dict.fromkeys(("episodes", "steps", "iterations", "failures?"), Whole())
    | dict.fromkeys(("method", "method_reason", "stop_reason", "policy_kind"), str)
    | dict.fromkeys(("window", "hidden_states", "width?"), Maybe(Whole()))
    | dict.fromkeys(("promised", "random_value", "random_stderr?", "step_seconds?"), Maybe(float))
    | {"seconds": Real(0), "limit": Maybe(str), "warnings": [str], "extensions?": Whole()}
    | dict.fromkeys(("rule_value?", "gain?", "gain_stderr?", "gain_ci_low?", "gain_ci_high?"), Maybe(float))
    | dict.fromkeys(("worst_5_percent?", "rule_worst_5_percent?"), Maybe(float))
    | {"tracked?": {str: {"mean": float, "stderr": float, "rule_mean?": float, "rule_stderr?": float}}}
    | {"importance?": Maybe({str: {"loss": float, "stderr": float}})}
)

_TRIAL = {"kind": str, "size": Whole(), "promised": Maybe(float), "value": float, "stderr": float}
_ITERATION = {
    "iteration": Whole(),
    "steps": Whole(),
    "candidates": [_TRIAL],
    "best": Maybe(_TRIAL),
    "episodes?": Real(0),
    "min_count?": Real(0),
    "coverage?": Maybe({"axis": str, "windows": [Whole()], "rank": [Whole()], "thin": [Real()]}),
    "refit?": Maybe({"states?": Whole()}),
}
_USAGE = (
    *("workers?", "nodes?", "retries?", "shard_bytes?", "peak_scratch_bytes?", "peak_worker_bytes?"),
    *("available_seconds?", "idle_seconds?", "simulate_seconds?", "reduce_seconds?"),
)
METRICS = {
    "steps": Whole(),
    "seconds": Real(0),
    "random_value": Maybe(float),
    "random_stderr?": Maybe(float),
    "phases": {str: Real()},
    "usage": dict.fromkeys(_USAGE, Real()),
    "iterations": [_ITERATION],
}
SAMPLE = {
    "episodes": Whole(1),
    "steps": Whole(1),
    "situations": [{"symbols": [Whole(-1)], "count": Whole(1), "actions": [[Whole()]]}],
    "by_step": {"edges": [Whole()], "decisions": [Whole()], "actions": [[PLAIN]]}
    | {"observations": [Real(0)], "reward": [float]},
    "shown": [{"percentile": Whole(0, 100), "return": float, "steps": [[float]], "readings?": [[Maybe(Real())]]}],
    "parts?": [str],
    "trails?": [[Whole()]],
}
_TRACES = [{"name": str, "values": [[Maybe(Real())]]}]
TRACED_SAMPLE = {  # sample.json has this form instead if actions have parts.
    "episodes": Whole(1),
    "traced": [{"percentile": Whole(0, 100), "return": float}],
    "actions": _TRACES,
    "readings": _TRACES,
}
RETURNS = {"policy": [Real()], "rule": [Real()]}
DOCUMENTS: dict[str, Any] = {
    RUN_FILE: RUN,
    "result.json": RESULT,
    "metrics.json": METRICS,
    "sample.json": SAMPLE,
    "returns.json": RETURNS,
}


def read_document(folder: RunFolder, name: str) -> dict[str, Any]:
    check_file(location := folder.locate(name), MAX_FILE_BYTES)
    with reading(location, f"run's {name}"):
        document: dict[str, Any] = folder.read_json(name)
        check({"format_version": Whole(1)}, document)
        if document["format_version"] > VERSION:
            raise InputError(f"{location} has format version {document['format_version']}: upgrade basecamp-dist")
        check(TRACED_SAMPLE if name == "sample.json" and "traced" in document else DOCUMENTS[name], document)
        check({str: PLAIN}, document)  # This limits the nesting of keys that the schema does not list.
        if name == RUN_FILE:
            check_vocabulary(document["problem"]["vocabulary"], document["problem"]["shape"])
    return document
