"""Copies of the source that never change, named by their content."""

from __future__ import annotations

import ast
import hashlib
import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from benchmarks.imports import PACKAGES, import_graph, module_of, reachable, read_sources

REPOSITORY = Path(__file__).parents[1]


def digest(*values: object) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:16]


def snapshot(version: str, settings: Sequence[str], store: Path) -> Path:
    """A folder in `store` with the source of a commit or folder, after each `module.NAME=value` of `settings`."""
    sources = read_sources(Path(version)) if Path(version, PACKAGES[0]).is_dir() else _committed(version)
    for setting in settings:
        sources |= _assigned(sources, setting)
    folder = store / digest(sources)
    if not folder.exists():
        store.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=store) as scratch:
            draft = Path(scratch, "draft")
            for path, source in sources.items():
                (draft / path).parent.mkdir(parents=True, exist_ok=True)
                (draft / path).write_text(source, "utf-8")
                os.utime(draft / path, (1e9, 1e9))  # Numba refuses a kernel compiled from a file of another date
            _inherit_kernels(sources, draft, store)
            if not folder.exists():
                draft.rename(folder)
    return folder


def _committed(commit: str) -> dict[str, str]:
    archive = subprocess.run(["git", "-C", REPOSITORY, "archive", commit, *PACKAGES], capture_output=True)
    if archive.returncode:
        raise SystemExit(f"{commit} is neither a commit nor a checkout: {archive.stderr.decode().strip()}")
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-xf", "-", "-C", folder], input=archive.stdout, check=True)
        return read_sources(Path(folder))


def _assigned(sources: dict[str, str], setting: str) -> dict[str, str]:
    """The one file that a setting changes. Patching the module would miss kernels, defaults and imported copies."""
    target, _, value = setting.partition("=")
    module, _, name = target.rpartition(".")
    path = next((path for path in sources if module_of(path) == module), "")
    body = ast.parse(sources.get(path, "")).body
    for node in body if value else ():
        if isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            if any(isinstance(part, ast.Name) and part.id == name for each in targets for part in ast.walk(each)):
                lines = sources[path].split("\n")
                lines.insert(node.end_lineno or node.lineno, f"{name} = {value}")
                return {path: "\n".join(lines)}
    raise SystemExit(f"--set {setting}: expected module.NAME=value, for a name that the module itself assigns")


def _inherit_kernels(sources: dict[str, str], draft: Path, store: Path) -> None:
    """Copy a file's compiled kernels from another snapshot, if it and all that it imports are the same there."""
    graph, own = import_graph(sources), {module_of(path): digest(source) for path, source in sources.items()}
    whole = {module: digest(own[module], {each: own[each] for each in reachable(graph, module)}) for module in own}
    for record in sorted(store.glob("*/digests.json"), key=os.path.getmtime):
        theirs = json.loads(record.read_text())
        for path in map(Path, sources):
            if theirs.get(module := module_of(path.as_posix())) == whole[module]:
                for compiled in (record.parent / path.parent).glob(f"__pycache__/{path.stem}.*.nb[ic]"):
                    (draft / path.parent / "__pycache__").mkdir(exist_ok=True)
                    shutil.copy(compiled, draft / path.parent / "__pycache__")
    (draft / "digests.json").write_text(json.dumps(whole))
