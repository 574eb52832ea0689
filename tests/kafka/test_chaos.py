import random
from contextlib import closing

import pytest

from tests.kafka import broker_faults
from tests.kafka.chaos import ALL, BLACK_HOLES, QUICK, Chaos
from tests.kafka.harness import App
from tests.kafka.proxy import ProxiedBroker
from tests.kafka.pulse import Pulse


@pytest.mark.slow
def test_a_short_schedule(app):
    kinds = [*QUICK, "add_partition", "change_config"]
    Chaos(app, seed=0).run(faults=len(kinds), rows=60_000, keys=40, kinds=kinds)


@pytest.mark.slow
def test_updates_pause_little_longer_than_a_plain_consumer(app_on_three_brokers, under_load):
    app = app_on_three_brokers
    workers = [app.worker() for _ in range(3)]
    with under_load(app), closing(Pulse(app)) as pulse:
        faults = broker_faults.BrokerFaults(app, pulse, random.Random(0))
        for worker in workers:
            worker.ready()
        pulse.flowing()
        for kind in broker_faults.KINDS * 2:
            faults.measure(kind)
    print(faults)
    faults.check()
    assert all(worker.running for worker in workers) and "Traceback" not in app.logs(), app.logs()
    app.assert_exact()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5])
def test_a_long_schedule(trio, registry, tmp_path, seed):
    with closing(App(trio, tmp_path, partitions=3)) as app:
        chaos = Chaos(app, seed, registry=registry)
        chaos.run(faults=len(ALL), rows=200_000, keys=100, kinds=ALL)


@pytest.mark.slow
def test_connections_that_go_silent_while_configs_change(java, tmp_path):
    kinds = [*BLACK_HOLES * 2, *["change_config"] * 8, "kill", "add_partition"]
    with (
        closing(ProxiedBroker(tmp_path / "kafka").start()) as broker,
        closing(App(broker, tmp_path)) as app,
    ):
        app.flags[1] = broker.proxy.address
        Chaos(app, seed=6).run(faults=len(kinds), rows=100_000, keys=40, kinds=kinds)


@pytest.mark.slow
@pytest.mark.parametrize("sabotage", ["no-repeat-check", "no-changelog-wait"])
def test_the_check_fails_on_a_worker_that_lacks_a_safeguard(app, sabotage):
    with pytest.raises(AssertionError, match="keys have a wrong state"):
        Chaos(app, 0, sabotage).run(faults=len(QUICK), rows=60_000, keys=40, kinds=QUICK)
