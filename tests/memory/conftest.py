import random

import pytest

from streamci.mapping import schema
from tests.memory import log
from tests.memory.group import Group


@pytest.fixture
def simulate(monkeypatch, tmp_path):
    """Runs `async def story(group)`, with a topic `t` of so many partitions."""
    monkeypatch.setattr(schema, "SAMPLE_ROWS", 30)  # Then a few events bring a model's handover.
    folders = (tmp_path / str(count) for count in range(1000))

    def simulate(story, t=4, partitions=3):
        async def run():
            group = Group(monkeypatch, next(folders), partitions, t=t)
            try:
                return await story(group)
            finally:
                await group.stop(gently=False)

        random.seed(0)  # The fetcher shuffles its partitions.
        return log.run(monkeypatch, run())

    return simulate


@pytest.fixture
def experiment(simulate):
    def run(story, partitions=3):
        async def with_topics(group):
            group.log.create("assignments", 2)
            group.log.create("tracks", 4)
            return await story(group)

        return simulate(with_topics, partitions=partitions)

    return run
