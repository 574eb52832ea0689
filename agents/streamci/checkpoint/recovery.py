"""Finding where a partition left off, and proving that nothing before that is missing."""

import asyncio

from faust.types import TP

from streamci.checkpoint import ledger
from streamci.checkpoint.ledger import Ledger
from streamci.checkpoint.replica import Replica
from streamci.errors import StreamciError
from streamci.kafka import topics
from streamci.kafka.cluster import Topic
from streamci.kafka.faust_internals import App
from streamci.kafka.watch import RETRIES
from streamci.keys import storage
from streamci.notices import log
from streamci.repartition.merger import first_needed


async def recover(
    replica: Replica, app: App, input_topic: Topic, tp: TP, accept_loss: bool
) -> tuple[Ledger, bool]:
    """The ledger to go on from, and whether an earlier one is lost.

    Call this only once earlier owners are fenced, so that the changelog's end stays put.
    """
    partition, where = tp.partition, f"partition {tp.partition} of {tp.topic}"
    models = "models" if replica.topic == app.connection.topics.changelog else "users"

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
        lost(f"Partition {partition} of {replica.topic} lacks {models} that were stored in it")

    if stored is None:
        (first, _), reported = await app.fetcher.offsets(tp), await app.reported(tp)
        if reported is None:
            if first > 0:
                log.warning(f"Reading {where} from offset {first}: Kafka has deleted all before.")
        elif first > 0:
            lost(f"The {models} of partition {partition} are gone, as are the first of their rows")
        elif reported > 0 and not found.keys:
            log.warning(f"The {models} of partition {partition} are gone, and are fitted again.")
        found.position = max(first, reported or 0) if found.keys else first
        return found, reported is not None
    stored.topic_id = topics.check_input(tp.topic, stored.topic, input_topic).id
    for _ in range(RETRIES):  # a leader that has been replaced may not know it yet
        first, end = await app.fetcher.offsets(tp)
        if stored.position <= end:
            break
        await asyncio.sleep(1)
    else:
        raise StreamciError(
            f"The {models} have read {where} up to offset {stored.position}, but it now ends at "
            f"{end}. {topics.START_AFRESH}"
        )
    if (needed := first_needed(stored.position, stored.merge)) < first:
        lost(f"Kafka deleted offsets {needed} to {first - 1} of {where}, still unread")
        stored.merge["held"] = [each for each in stored.merge.get("held", ()) if each[0] >= first]
    stored.position = max(stored.position, first)
    stored.keys = found.keys
    stored.digest = found.digest
    return stored, False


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
