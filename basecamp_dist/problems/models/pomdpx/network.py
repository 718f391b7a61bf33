"""A factored model, laid out for the simulator."""

from __future__ import annotations

import numpy as np

from basecamp_dist.problems.models.pomdpx.model import FactoredModel
from workers.simulators.lockstep.factored import REWARD, FactoredWorld, Network


def world_of(model: FactoredModel) -> FactoredWorld:
    every = [*model.start, *model.transition, *model.sensor, *model.rewards]
    factors, links, rows, counts, values, edges = [], list[tuple[int, int]](), [], [], [], []
    first_row = first_distribution = 0
    for child, parents, own, table in every:
        factors.append((REWARD if child is None else child, len(links), len(links) + len(parents), first_row))
        links += [(parent, int(np.prod(own.shape[i + 1 :]))) for i, parent in enumerate(parents)]
        rows.append(own.ravel() + np.int32(first_distribution))
        if child is None:
            counts.append(np.ones(len(table), np.int64))
            values.append(table)
            edges.append(np.ones(len(table)))
        else:
            counts.append(np.diff(table.indptr))
            values.append(table.indices)
            sums = np.cumsum(table.data)
            edges.append(sums - np.repeat(np.append(0, sums)[table.indptr[:-1]], counts[-1]))
        first_row, first_distribution = first_row + own.size, first_distribution + len(counts[-1])
    network = Network(
        np.array(factors),
        np.array(links, np.int64).reshape(-1, 2),
        np.concatenate(rows),
        np.append(0, np.concatenate(counts).cumsum()),
        np.concatenate(values).astype(np.float64),
        np.concatenate(edges),
        np.array([0, len(model.start), len(every)]),
        np.array(model.sizes(model.actions)),
        np.array(model.shown, np.int64),
        np.array(model.endings(), np.int64).reshape(-1, 2),
    )
    return FactoredWorld(network, len(model.after), len(model.variables))
