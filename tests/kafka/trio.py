"""Three Apache Kafka nodes, with three replicas of everything and two in sync for a write."""

import asyncio
import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from aiokafka.conn import create_conn
from aiokafka.protocol.admin import AlterPartitionReassignmentsRequest
from aiokafka.protocol.coordination import FindCoordinatorRequest
from aiokafka.protocol.metadata import MetadataRequest

from tests.kafka.harness import Broker, free_port, until
from tests.kafka.proxy import Proxy


class Node(Broker):
    def __init__(self, folder, number, controllers, cluster_id, settings):
        voters = ",".join(f"{n}@127.0.0.1:{port}" for n, port in controllers.items())
        super().__init__(
            folder / f"broker-{number}",
            f"node.id={number}",
            f"controller.quorum.voters={voters}",
            "offsets.topic.replication.factor=3",
            "transaction.state.log.replication.factor=3",
            "transaction.state.log.min.isr=2",
            "min.insync.replicas=2",
            "leader.imbalance.check.interval.seconds=10",  # a broker that is back soon leads again
            "broker.heartbeat.interval.ms=2000",  # Kafka's defaults, which `start` shortens
            "broker.session.timeout.ms=9000",
            "request.timeout.ms=10000",  # as docs/guarantees.md advises, for a frozen broker
            f"broker.rack=rack-{number}",
            "replica.selector.class=org.apache.kafka.common.replica.RackAwareReplicaSelector",
            *settings,
        )
        self.number = number
        self.flags = ["--cluster-id", cluster_id, "--controller-port", controllers[number]]


class Trio:
    # For the tests' own clients, so that they hear of a new leader as soon as there is one.
    client_settings = '{"topic.metadata.refresh.interval.ms": 1000}'

    def __init__(self, folder, *settings):
        controllers, cluster_id = {n: free_port() for n in (1, 2, 3)}, secrets.token_hex(11)[:21]
        self.nodes = {
            n: Node(folder, n, controllers, f"{cluster_id}A", settings) for n in (1, 2, 3)
        }
        self._names = [Proxy(lambda node=node: node.port) for node in self.nodes.values()]
        self.address = ",".join(name.address for name in self._names)

    def start(self):
        """Those that are down, together: none comes up without a quorum."""
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(Node.start, [node for node in self.nodes.values() if not node.running]))
        return self

    def close(self):
        for name, node in zip(self._names, self.nodes.values(), strict=True):
            name.close()
            if node.running:
                node.kill()

    def ask(self, request, good=lambda answer: True):
        async def exchange(node):
            connection = await create_conn("127.0.0.1", node.port, request_timeout_ms=5000)
            try:
                return await connection.send(request)
            finally:
                await connection.close()

        def attempt():
            with suppress(Exception):
                node = secrets.choice([node for node in self.nodes.values() if node.running])
                answer = asyncio.run(exchange(node))
                return answer if good(answer) else None

        return until(attempt, 180)

    def partitions(self):
        """For each topic and partition: its leader, its replicas, and those in sync."""
        return {
            (topic, number): (leader, replicas, in_sync)
            for _, topic, _, partitions in self.ask(MetadataRequest(None)).topics
            for _, number, leader, replicas, in_sync, _ in partitions
        }

    def heal(self):
        self.start()
        # Each broker answers from its own copy of the metadata, so one answer proves little.
        until(lambda: all(self._in_sync() for _ in range(5)), 180, self.partitions)

    def _in_sync(self):
        return all(set(all_) == set(in_sync) for _, all_, in_sync in self.partitions().values())

    def leader(self, topic, partition):
        return self.nodes[until(lambda: max(0, self.partitions()[topic, partition][0]))]

    def coordinator(self, name, transactional=False):
        request = FindCoordinatorRequest(name, int(transactional))
        return self.nodes[self.ask(request, lambda answer: not answer.error_code).coordinator_id]

    def assign(self, replicas):
        """Give each of these partitions its list of replicas."""
        for (topic, number), nodes in replicas.items():
            move = AlterPartitionReassignmentsRequest(
                5000, [(topic, [(number, nodes, {})], {})], {}
            )
            self.ask(move, lambda answer: answer.responses[0][1][0][1] == 0)

        def arrived():
            now = self.partitions()
            return all(now[at][1] == nodes for at, nodes in replicas.items())

        until(arrived, 180, self.partitions)
