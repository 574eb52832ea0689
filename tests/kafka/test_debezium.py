"""From PostgreSQL to an interval, through real Kafka Connect and Debezium: `make debezium`."""

import os
import random
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.kafka import maven
from tests.kafka.harness import Process, free_port, until
from tests.kafka.source import Source

pytestmark = pytest.mark.slow

UNWRAP = "transforms=flat", "transforms.flat.type=io.debezium.transforms.ExtractNewRecordState"
NO_SCHEMA = (
    "value.converter=org.apache.kafka.connect.json.JsonConverter",
    "value.converter.schemas.enable=false",
    "decimal.handling.mode=string",
)
SHAPES = {
    "raw": (),
    "bare": NO_SCHEMA,
    "flat": (*UNWRAP, "transforms.flat.add.fields=op"),
    "headed": (*UNWRAP, *NO_SCHEMA, "transforms.flat.add.headers=op"),
    "unmarked": UNWRAP,
}


class Postgres(Process):
    def __init__(self, folder):
        super().__init__(folder / "output")
        self.folder, self.port = folder, free_port()
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
        assert found, "This needs PostgreSQL. On Debian or Ubuntu: apt install postgresql"
        self.programs = found[-1]

    def start(self):
        options = {"cwd": self.folder} | ({"user": "postgres"} if os.geteuid() == 0 else {})
        shutil.chown(self.folder, options.get("user", os.geteuid()))
        subprocess.run([self.programs / "initdb", "-U", "ada", "data"], check=True, **options)
        settings = "listen_addresses=127.0.0.1", "wal_level=logical", "unix_socket_directories="
        flags = [f"--{each}" for each in (*settings, f"port={self.port}")]
        self.run([self.programs / "postgres", "-D", "data", *flags], **options)
        until(lambda: "ready to accept" in self.log(), describe=self.log)
        return self

    def sql(self, text):
        address = f"postgresql://ada@127.0.0.1:{self.port}/postgres"
        command = [self.programs / "psql", "-q", "-v", "ON_ERROR_STOP=1", address]
        subprocess.run(command, input=text, text=True, check=True)


@pytest.fixture
def postgres():
    with tempfile.TemporaryDirectory() as folder:  # one that the server's own user can reach
        server = Postgres(Path(folder)).start()
        yield server
        server.process.send_signal(signal.SIGINT)
        server.process.wait(60)


@pytest.fixture
def connect(tmp_path):
    yield (connect := Process(tmp_path / "connect.log"))
    if connect.running:
        connect.kill()


def start_connect(connect, app, postgres, sources):
    json = "org.apache.kafka.connect.json.JsonConverter"
    files = {
        "connect": [
            f"bootstrap.servers={app.broker.address}",
            f"listeners=http://127.0.0.1:{free_port()}",
            f"key.converter={json}",
            f"value.converter={json}",
            "offset.storage.file.filename=offsets",
            "plugin.discovery=service_load",
        ]
    }
    for name, source in sources.items():
        files[name] = [
            f"name={name}",
            "connector.class=io.debezium.connector.postgresql.PostgresConnector",
            *("database.hostname=127.0.0.1", f"database.port={postgres.port}"),
            *("database.user=ada", "database.dbname=postgres", "plugin.name=pgoutput"),
            *(f"slot.name={name}", f"publication.name={name}"),
            f"topic.prefix={source.name.removesuffix('.public.sales')}",
            *SHAPES[name],
        ]
    for name, lines in files.items():
        (app.folder / name).write_text("\n".join(lines))
    pom = Path(__file__).with_name("debezium.xml")
    jars = maven.fetched("debezium-3.4.3", "copy-dependencies", f"--file={pom}")
    main = "org.apache.kafka.connect.cli.ConnectStandalone"
    connect.run(["java", "-Xmx1g", "-cp", f"{jars}/*", main, *files], cwd=app.folder)


def test_inserts_and_snapshot_rows_count_once(app, postgres, connect):
    rng = random.Random(0)
    sales = pd.DataFrame(
        (n, rng.choice("AB"), rng.randrange(24), round(rng.gauss(5, 9), 2), rng.randrange(9) / 8)
        for n in range(1000)
    ).set_axis(["id", "variant", "hour", "amount", "rate"], axis=1)
    inserts = [
        f"INSERT INTO sales VALUES ({n}, '{variant}', '2026-03-01 {hour}:30', {amount}, {rate});"
        for n, variant, hour, amount, rate in sales.itertuples(index=False)
    ]
    columns = "id int PRIMARY KEY, variant text, at timestamp, amount numeric(9, 2), rate numeric"
    postgres.sql(f"CREATE TABLE sales ({columns}); {''.join(inserts[:400])}")

    sources = {name: Source(app, f"{name}.public.sales") for name in SHAPES}
    model = 'target = "amount"\nfeatures = ["variant", "hour(at)", "rate"]\nreference.variant = "A"'
    tables = (f'[[model]]\nname = "{n}"\ntopic = "{s.name}"\n{model}\n' for n, s in sources.items())
    app.configure("".join(tables))
    worker = app.worker().ready()
    start_connect(connect, app, postgres, sources)

    def have(count):
        def reached():
            assert connect.running, connect.log()[-5000:]
            return sum(update["n"] >= count for update in app.latest().values()) == len(SHAPES)

        until(reached, 180, lambda: app.logs() + connect.log()[-5000:])

    have(400)
    changes = "UPDATE sales SET amount = 999 WHERE id < 300; DELETE FROM sales WHERE id < 50;"
    postgres.sql(changes + "".join(inserts[400:]))
    have(1000)
    until(lambda: app.latest()["unmarked"]["n"] == 1300)

    offline = smf.ols("amount ~ variant + hour + rate", sales).fit()
    for name in SHAPES.keys() - {"unmarked"}:
        update = app.latest()[name]
        assert (update["status"], update["n"]) == ("ok", 1000), name
        estimates = sorted(each["estimate"] for each in update["coefficients"])
        assert estimates == pytest.approx(sorted(offline.params), 1e-9), name
        assert worker.metric("streamci_events_total", model=name, outcome="update") == [300]
    assert worker.metric("streamci_events_total", model="raw", outcome="delete") == [50]
    assert worker.metric("streamci_events_total", model="raw", outcome="tombstone") == [50]
    assert worker.metric("streamci_mapping_doubts") == [1] and "add.fields=op" in worker.log()
    assert not app.dead_letters()
