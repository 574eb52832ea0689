"""Finding where a partition left off, and proving that nothing before that is missing."""

import asyncio

from agents.cluster import Cluster, Topic
from agents.errors import StreamciError
from agents.keys import storage
from agents.worker import ledger, topics
from agents.worker.ledger import Ledger
from agents.worker.notices import log
from agents.worker.replica import Replica


async def recover(
    replica: Replica, cluster: Cluster, input_topic: Topic, partition: int, accept_loss: bool
) -> Ledger:
    """Call this only once earlier owners are fenced, so that the changelog's end stays put."""
    names = cluster.connection.topics

    def lost(what: str) -> None:
        if not accept_loss:
            raise StreamciError(f"{what}. To go on without, start once with --accept-loss.")
        log.warning(f"{what}. Going on without, as --accept-loss is set.")

    await replica.catch_up()
    stored, found, whole = await _audit(replica, input_topic)
    if not whole and not replica.is_fresh:
        log.warning(f"The local copy of partition {partition} is out of step, and is read again.")
        replica.wipe()
        await replica.catch_up()
        stored, found, whole = await _audit(replica, input_topic)
    if not whole:
        lost(f"Partition {partition} of {names.changelog} lacks models that were stored in it")

    first, end = await asyncio.to_thread(cluster.offsets, names.observations, partition)
    if stored is None:
        committed = await asyncio.to_thread(cluster.committed, names.observations, partition)
        if committed > 0 and first > 0:
            lost(f"The models of partition {partition} are gone, as are the first of their rows")
        elif committed > 0 and not found.keys:
            log.warning(f"The models of partition {partition} are gone, and are fitted again.")
        found.position = max(first, committed) if found.keys else first
        return found
    topics.check_input(names.observations, stored.topic, input_topic)
    where = f"partition {partition} of {names.observations}"
    if stored.position > end:
        raise StreamciError(
            f"The models have read {where} up to offset {stored.position}, but it now ends at "
            f"{end}. {topics.START_AFRESH}"
        )
    if stored.position < first:
        lost(f"Kafka deleted offsets {stored.position} to {first - 1} of {where}, still unread")
    found.position = max(stored.position, first)
    return found


async def _audit(replica: Replica, input_topic: Topic) -> tuple[Ledger | None, Ledger, bool]:
    """The stored ledger, one for what the replica really holds, and whether the two agree."""
    stored, found, intact = Ledger.from_bytes(replica.get(ledger.KEY)), Ledger(*input_topic), True
    for page in replica.pages():
        for key, state in page:
            found.count(state)
            intact &= storage.is_intact(key, state)
        await asyncio.sleep(0)
    expected = stored or Ledger(*input_topic)
    # Damage that the changelog itself holds costs only its own keys, which are parked.
    same = found.digest == expected.digest if intact else replica.is_fresh
    return stored, found, same and found.keys == expected.keys
