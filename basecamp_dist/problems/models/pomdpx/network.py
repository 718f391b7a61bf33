"""Flattens a factored model into the arrays that its simulator reads."""

from __future__ import annotations

import numpy as np

from basecamp_dist.problems.models.pomdpx.model import FactoredModel
from workers.simulators.lockstep.factored import REWARD, FactoredWorld, Network


def world_of(model: FactoredModel) -> FactoredWorld:
    """Concatenate all the factors into one `Network`, whose fields describe the layout."""
    all_factors = [*model.start, *model.transition, *model.sensor, *model.rewards]
    factors, links, rows, counts, values, cumulative = [], list[tuple[int, int]](), [], [], [], []
    first_row = first_distribution = 0
    for child, parents, factor_rows, table in all_factors:
        factors.append((REWARD if child is None else child, len(links), len(links) + len(parents), first_row))
        links += [(parent, int(np.prod(factor_rows.shape[i + 1 :]))) for i, parent in enumerate(parents)]
        rows.append(factor_rows.ravel() + np.int32(first_distribution))
        if child is None:
            counts.append(np.ones(len(table), np.int64))
            values.append(table)
            cumulative.append(np.ones(len(table)))
        else:
            counts.append(np.diff(table.indptr))
            values.append(table.indices)
            sums = np.cumsum(table.data)
            cumulative.append(sums - np.repeat(np.append(0, sums)[table.indptr[:-1]], counts[-1]))
        first_row, first_distribution = first_row + factor_rows.size, first_distribution + len(counts[-1])
    network = Network(
        factors=np.array(factors),
        links=np.array(links, np.int64).reshape(-1, 2),
        rows=np.concatenate(rows),
        offsets=np.append(0, np.concatenate(counts).cumsum()),
        values=np.concatenate(values).astype(np.float64),
        cumulative=np.concatenate(cumulative),
        stages=np.array([0, len(model.start), len(all_factors)]),
        action_sizes=np.array(model.sizes(model.actions)),
        shown=np.array(model.shown, np.int64),
        endings=np.array(model.endings(), np.int64).reshape(-1, 2),
    )
    return FactoredWorld(network, len(model.after), len(model.variables))
