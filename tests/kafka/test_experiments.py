import signal

import pytest

from tests.kafka.harness import streamci, until
from tests.kafka.sabotage import STAGE_KILLS
from tests.kafka.users import Users
from tests.schemas import schema


@pytest.mark.slow
@pytest.mark.parametrize("point", STAGE_KILLS)
def test_kill_between_any_two_steps_of_the_stage(app, point):
    users = Users(app, seed=1)
    app.configure(users.config())
    users.send(0.3)
    worker = app.worker()
    until(lambda: sum(worker.metric("streamci_rows_total")) > 0, describe=app.logs)
    worker.stop()
    users.send(0.7)
    assert worker.start(sabotage=point).process.wait(60) == -signal.SIGKILL, worker.log()
    worker.start()
    users.send(1)
    users.check()
    app.assert_exact()


def test_the_stage_is_made_only_for_an_experiment_and_its_users_can_be_deleted(app):
    users, plain = Users(app, seed=2), app.worker("--standby-replicas", 1).ready()
    changelog = app.connection.stage_topics.units_changelog
    assert not any(map(app.cluster.describe, app.connection.stage_topics))
    app.configure(users.config())
    users.send(1)
    tried = streamci("peek", "--config", app.config, *app.flags)
    assert "shop/a/revenue" in tried.stdout and "are of users who are assigned" in tried.stdout

    # While it is rolled out, one worker of the group has no stage.
    worker = app.worker("--standby-replicas", 1).ready()
    assert "Another worker lacks model 'shop'" in worker.log()
    plain.stop()
    app.worker("--standby-replicas", 1)
    users.check()
    for update in app.latest().values():
        schema("update").validate(update)
        assert "unassigned" in update

    def enrolled():
        records = {each.key(): each.value() for each in app.read(changelog)}
        return sum(
            e[:4] != bytes(4)
            for key, e in records.items()
            if e and b"\xfe" not in key and key < b"\xff"
        )

    assert enrolled() > 1000
    streamci("delete", "--match", "shop/*", "--yes", *app.flags, check=True)
    until(lambda: not enrolled(), describe=app.logs)
    assert {each["status"] for each in app.latest().values()} == {"deleted"}
    assert "Traceback" not in app.logs()
