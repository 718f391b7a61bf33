"""A run's JSON files, version 1. Keys that are not listed are let through."""

from storage.schemas.language import Maybe

SETTINGS = (
    {"method": str, "seed": int, "refit": bool, "spanner": bool, "beta": float, "keep_shards": bool}
    | dict.fromkeys(("window", "episodes", "min_count", "iterations", "max_steps"), Maybe(int))
    | dict.fromkeys(("alpha", "time_limit"), Maybe(float))
)
