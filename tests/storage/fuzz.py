"""Damages policy files, and plays those that load: `python -m tests.storage.fuzz SEED CASES`.

It caps its own memory and each case's time, so run it as a process of its own. A crash or any error other than
InputError ends it, and names the case.
"""

import copy
import faulthandler
import io
import json
import math
import random
import resource
import sys
import tempfile
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

import basecamp_dist as bc
from basecamp_dist.policy import policy_bytes
from basecamp_dist.problems.symbols.vocabulary import Vocabulary
from storage import records
from storage.schemas.policy import CAP
from workers.policies.uniform import UniformController

STORED = Path(__file__).parents[1] / "stored" / "1"
SPARE_BYTES, SECONDS = 2**30, 20
NUMBERS = [0, 1, -1, 2, 3, 2**15, 2**31, 2**32, 2**62, 2**63 - 1, -(2**63), 0.5, 5e-324, 3e38, -3e38, 1e308]
ODD = [*NUMBERS, math.nan, math.inf, 10**30, None, True, False, "", "gym", "random", "hot", "int8", "O", [], {}, [[]]]


def discrete(size, start=0):
    return {"type": "discrete", "size": size, "start": start}


# One of each type of space, with the 4 actions and 16 observations of the stored Gymnasium run.
SPACES = {
    "kind": "gym",
    "numpy_actions": True,
    "actions": {"type": "integers", "shape": [2], "dtype": "int8", "parts": [discrete(2), discrete(2, 5)]},
    "observations": {
        "type": "dict",
        "keys": ["a", 1, "c"],
        "parts": [
            {"type": "box", "shape": [1], "parts": [{"type": "bins", "size": 2, "low": 0, "high": 1, "clip": False}]},
            {"type": "hot", "shape": [3], "dtype": "float32", "most": 1},
            {"type": "tuple", "parts": [discrete(2), {"type": "ignored"}]},
        ],
    },
}


def originals():
    found = {name: bc.load_policy(STORED / name) for name in ("belief", "paper", "pooled", "layered", "gym")}
    found["parts"] = bc.load_policy(STORED / "../2/parts")
    found["spaces"] = replace(found["gym"], vocabulary=SPACES)
    found["random"] = replace(found["spaces"], kind="random", controller=UniformController())
    return {name: policy_bytes(policy) for name, policy in found.items()}


def places(node):
    """Each container and key below a node."""
    node = node.fields if isinstance(node, records.Record) else node
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(len(node)):
            yield node, key
            yield from places(node[key])


def changed_array(array, draw):
    with np.errstate(all="ignore"):
        match draw.randrange(6):
            case 0:
                return array.astype(draw.choice(["?", "i1", "u2", "i4", "i8", "u8", "f2", "f4", "f8"]))
            case 1:
                return np.resize(array, [max(length + draw.randint(-1, 1), 0) for length in array.shape])
            case 2:
                return draw.choice([array.ravel(), array[None], array.T, np.zeros_like(array)])
            case how:
                array, value = array.copy(), np.array(draw.choice([*NUMBERS, math.nan])).astype(array.dtype)
                if array.size:
                    array.flat[slice(None) if how == 3 else draw.randrange(array.size)] = value
                return array


def change(tree, draw):
    everywhere = list(places(tree))
    arrays = [(holder, key) for holder, key in everywhere if isinstance(holder[key], np.ndarray)]
    if arrays and draw.random() < 0.5:
        holder, key = draw.choice(arrays)
        holder[key] = changed_array(holder[key], draw)
        return
    (holder, key), (other, its_key), luck = draw.choice(everywhere), draw.choice(everywhere), draw.random()
    if luck < 0.1:
        del holder[key]
    else:
        holder[key] = copy.deepcopy(other[its_key] if luck < 0.3 else draw.choice(ODD))


def flipped(data, draw):
    at = draw.randrange(len(data))
    return data[:at] + draw.randbytes(draw.randint(0, 2)) + data[at + draw.randint(0, 2) :]


def rezipped(data, name, edit):
    """With a sound checksum, so that the damage gets past the zip reader."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(buffer, "w") as new:
        for each in old.namelist():
            new.writestr(each, edit(old.read(each)) if each == name else old.read(each))
    return buffer.getvalue()


def damaged(data, draw):
    match draw.randrange(8):
        case 0:
            return flipped(data, draw)
        case 1:
            return rezipped(data, draw.choice([records.DOCUMENT, "0.npy"]), lambda member: flipped(member, draw))
        case 2:
            document = json.loads(zipfile.ZipFile(io.BytesIO(data)).read(records.DOCUMENT))
            change(document, draw)
            return rezipped(data, records.DOCUMENT, lambda _: json.dumps(document))
    tree, version = records.unpack(data, 999, CAP)
    for _ in range(draw.choice([1, 1, 2, 3])):
        change(tree, draw)
    return records.pack(tree, version, CAP)


def play(policy, name, draw):
    agent, words = policy.agent(seed=0), Vocabulary.of(policy.vocabulary)
    if policy.shape.parts:
        for step in range(40):
            words.observation_name(draw.randrange(words.symbols.size))
            seen = {"pressure": [draw.gauss(4e5, 1e4)] * 2, "rain": [0.5], "weekday": step % 7}
            agent.step(seen, reward=0) if step % 20 else agent.reset(seen)
            assert 0 <= agent._played_action < policy.shape.actions
        return
    for step in range(40):
        index = draw.randrange(words.observations.size)
        words.observation_name(index)
        agent.step(words.observations.value(index)) if step % 20 else agent.reset(words.observations.value(index))
        assert 0 <= agent._played_action < policy.shape.actions
    if policy.vocabulary["kind"] == "tabular":  # the compiled rollouts
        bc.evaluate(policy, json.loads((STORED / name / "run.json").read_text())["problem"]["name"], episodes=4)


def main(seed, cases):
    files, outcomes = originals(), Counter()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "policy.zip")
        for name in ("belief", "paper", "pooled", "layered", "../2/parts"):  # compile before the caps begin
            play(bc.load_policy(STORED / name), name, random.Random(0))
        if sys.platform == "linux":
            used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
            resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES, used + SPARE_BYTES))
        for case in range(cases):
            print(f"case {seed}/{case}", file=sys.stderr)
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            draw, outcome = random.Random(f"{seed}/{case}"), "refused"
            path.write_bytes(damaged(files[name := draw.choice(list(files))], draw))
            try:
                policy, outcome = bc.load_policy(path), "loaded"
                play(policy, name, draw)
                outcome = "played"
            except bc.InputError as error:
                assert not isinstance(error.__cause__, MemoryError)
            outcomes[outcome] += 1
    print(json.dumps(outcomes))


if __name__ == "__main__":
    faulthandler.enable()
    main(*map(int, sys.argv[1:]))
