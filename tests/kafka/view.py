"""A running `streamci view`."""

import re
from contextlib import closing
from http.client import HTTPConnection
from urllib.parse import urlencode

import orjson

from tests.kafka.harness import STREAMCI, Process, until


class View(Process):
    def __init__(self, folder, *flags):
        super().__init__(folder / "view.log")
        self.run([*STREAMCI, "view", "--port", 0, *flags])
        found = until(lambda: re.search(r"http://127.0.0.1:(\d+)/", self.log()), describe=self.log)
        self.url, self.port = found[0], int(found[1])

    close = Process.kill

    def get(self, path, **headers):
        with closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as http:
            http.request("GET", path, headers=headers)
            response = http.getresponse()
            return response.status, response.read()

    def ask(self, view, **query):
        return orjson.loads(self.get(f"/api/{view}?{urlencode(query)}")[1])

    def state(self):
        return self.ask("key", key="")["health"]["state"]
