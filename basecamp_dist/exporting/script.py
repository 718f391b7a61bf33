"""Exports a policy as one Python file. Anything that comes from the user's problem is written as an ASCII literal."""

from __future__ import annotations

import base64
import json
import pprint
import re
import zlib
from importlib.resources import files
from typing import Any

import numpy as np

from basecamp_dist.policy import Policy
from basecamp_dist.version import __version__

MAX_LITERAL_SIZE = 300  # An array with more numbers than this is compressed, to keep the file short.
_IMPORT = re.compile(r"^(?:import|from) .*\n", re.MULTILINE)
_HEAD = '''"""A {kind} policy for {purpose}, exported by basecamp-dist {version}. It needs only NumPy.

    agent = Agent()
    action = agent.reset({first})
    action = agent.step({later})

If another action was played than the one that the agent chose, pass it to the next `step` as `played=`. An agent can be
pickled or deep-copied in the middle of an episode.
"""

import base64
import bisect
import math
import random
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
'''
_TAIL = '''class Agent(BaseAgent):
    """Holds one episode's memory. The seed matters only to a policy that draws its actions."""

    def __init__(self, seed: int | None = 0) -> None:
        super().__init__(PROBLEM, Player(TABLES), seed)


def unpack(dtype: str, shape: tuple[int, ...], *lines: str) -> Any:
    return np.frombuffer(zlib.decompress(base64.b64decode("".join(lines))), dtype).reshape(shape)
'''


def python_text(policy: Policy) -> str:
    """Return the file's source: the policy's NumPy player, the agent around it, and their data."""
    shape, vocabulary = policy.shape, policy.vocabulary
    # These are the arguments of `reset` and `step` in the file's usage example.
    observation = ["observation"] if shape.first_observation else []
    reward = ["reward=reward"] if shape.sees_rewards else []
    mask = [] if vocabulary.get("masks") in (None, "part") else ["mask=mask"]
    first, later = ", ".join([*observation, *mask]), ", ".join(["observation", *reward, *mask])
    purpose = "an ongoing process" if shape.ongoing else f"episodes of {shape.horizon} steps"
    head = _HEAD.format(kind=policy.kind, purpose=purpose, version=__version__, first=first, later=later)
    player, arrays, helpers = policy.controller.export(shape)
    standalone = files("workers.policies.standalone")
    mask_code = [files("workers.spaces") / "mask_forms.py"] if shape.masks else []
    parts_code = [files("workers.spaces") / "actions.py"] if shape.action_size else []
    sources = [
        files("storage") / "readings.py",
        *mask_code,
        *parts_code,
        *(standalone / f"{module}.py" for module in (*helpers, player)),
        standalone / "agent.py",
    ]
    code = [_IMPORT.sub("", source.read_text()) for source in sources]
    problem = pprint.pformat(
        _problem(vocabulary) | {"horizon": shape.clock_horizon}, width=110, compact=True, sort_dicts=False
    )
    tables = "".join(f'    "{name}": {_literal(value)},\n' for name, value in arrays.items())
    data = f"PROBLEM = {problem.encode('ascii', 'backslashreplace').decode()}\n\nTABLES = {{\n{tables}}}"
    return "\n\n\n".join(part.strip() for part in (head, *code, _TAIL, data)) + "\n"


def _problem(vocabulary: dict[str, Any]) -> dict[str, Any]:
    """Return the vocabulary as plain data. A tabular model's actions and observations become discrete spaces."""
    problem: dict[str, Any] = json.loads(json.dumps(vocabulary), parse_constant=str)
    problem.pop("sampled", None)
    if problem["kind"] == "tabular":
        for key in ("actions", "observations"):
            space = {"size": len(given), "names": given} if isinstance(given := problem[key], list) else {"size": given}
            problem[key] = {"type": "discrete", "start": 0} | space
    return problem


def _literal(value: object) -> str:
    """Return a Python expression for a number or an array."""
    array = np.asarray(value)
    if not array.ndim:
        return repr(array.item())
    if 0 < array.size <= MAX_LITERAL_SIZE:
        numbers = pprint.pformat(array.tolist(), width=100, compact=True).replace("\n", "\n        ")
        return f'np.array(\n        {numbers},\n        "{array.dtype.name}",\n    )'
    packed = base64.b64encode(zlib.compress(array.tobytes())).decode()
    lines = "".join(f'        "{packed[at : at + 100]}",\n' for at in range(0, len(packed), 100))
    return f'unpack(\n        "{array.dtype.str}",\n        {array.shape},\n{lines}    )'
