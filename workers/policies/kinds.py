"""The list of the policies that a run can save. A new kind of policy is added here."""

from __future__ import annotations

from storage.errors import InputError
from workers.playing import PolicyKind
from workers.policies.belief import BeliefController
from workers.policies.history import Inputs
from workers.policies.network import NetworkController
from workers.policies.parts import Encoding, PartsController
from workers.policies.trees import Forest, TreeController
from workers.policies.uniform import UniformController
from workers.policies.window import GraphController, WindowController

# The class for each record in storage/schemas/policy.py. The names on the left are stored, and never change.
STORED_CLASSES: dict[str, type] = {
    "WindowController": WindowController,
    "GraphController": GraphController,
    "BeliefController": BeliefController,
    "PartsController": PartsController,
    "Encoding": Encoding,
    "TreeController": TreeController,
    "Forest": Forest,
    "NetworkController": NetworkController,
    "Inputs": Inputs,
    "UniformController": UniformController,
}
KINDS: dict[str, PolicyKind] = {cls.kind.name: cls.kind for cls in STORED_CLASSES.values() if hasattr(cls, "kind")}


def kind_named(name: str) -> PolicyKind:
    if name not in KINDS:
        raise InputError(f"this version knows no policy of the kind {name!r:.40}: upgrade basecamp-dist")
    return KINDS[name]
