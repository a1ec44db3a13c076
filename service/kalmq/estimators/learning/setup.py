"""A filter's `Learner`, and the sizes of what it keeps in a checkpoint."""

import numpy as np

from kalmq.estimators.learning.groups import Learner
from kalmq.estimators.workspace import Workspace


def learner_of(space: Workspace) -> Learner:
    learnt, n, fields = space.spec.equations.learnt, space.size, space.fields
    reach = [space.structure.coupled_with(space.structure.touched_by(index)) for index in range(len(learnt))]
    sizes = [mask.bit_count() * (mask.bit_count() + 3) // 2 for mask in reach]
    slots = np.full((len(space.sensors), fields), -1)
    for index, value in enumerate(learnt):
        for sensor, own in enumerate(space.spec.sensors):
            if own.name == value.sensor:
                slots[sensor, own.measured.index(value.name)] = index
    return Learner(
        {"p": len(learnt), "n": n, "m": fields},
        model=space.model,
        motion=space.motion,
        count=len(learnt),
        noises=sum(value.sensor is None for value in learnt),
        first=len(space.spec.inputs),
        reach=np.array(reach, np.int64),
        moves=np.array([space.structure.touched_by(index) for index in range(len(learnt))], np.int64),
        starts=np.cumsum([0, *sizes]),
        slots=slots,
        sensors=len(space.sensors),
        fields=fields,
    )
