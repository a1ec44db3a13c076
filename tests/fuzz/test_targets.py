"""The fuzzing targets on seeded mutations, which needs no atheris."""

import random

import pytest

from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("target", TARGETS, ids=lambda target: target.__name__)
def test_what_must_hold_holds_for_mutated_input(target):
    generator = random.Random(4)
    seeds = TARGETS[target]
    for _ in range(400):
        data, other = generator.choice(seeds), generator.choice(seeds)
        for _ in range(generator.randrange(4)):
            at, start = generator.randint(0, len(data)), generator.randrange(len(other))
            piece = other[start : start + generator.randrange(4)]
            data = data[:at] + piece + data[at + generator.randrange(3) :]
        target(data)
