"""A real Prometheus with the shipped rules, scraping each second."""

import json
import re
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlencode

import yaml

from tests.deploy.promtool import promtool
from tests.kafka.harness import ROOT, Process, free_port


class Prometheus(Process):
    def __init__(self, folder, workers, hurried=False):
        """If hurried, a fault need last only seconds before its alert fires."""
        promtool("--version")
        super().__init__(folder / "prometheus.log")
        rules = (ROOT / "deploy/prometheus/rules.yml").read_text()
        if hurried:
            rules = re.sub(r"for: \d+m", "for: 2s", rules.replace("seconds > 60", "seconds > 6"))
        (folder / "rules.yml").write_text(rules)
        config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        targets = [f"127.0.0.1:{worker.port}" for worker in workers]
        config["scrape_configs"][0]["static_configs"] = [{"targets": targets}]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self.port = free_port()
        flags = [f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}/tsdb"]
        self.run(["prometheus", *flags, f"--web.listen-address=127.0.0.1:{self.port}"])

    close = Process.kill

    def _get(self, path):
        with suppress(OSError), closing(HTTPConnection("127.0.0.1", self.port, timeout=30)) as http:
            http.request("GET", f"/api/v1/{path}")
            response = http.getresponse()
            if response.status != 503:  # as it starts
                answer = json.load(response)
                assert answer["status"] == "success", (path, answer)
                return answer["data"]
        return {}

    def query(self, expression, label=None):
        """The samples' values, or else this label of each."""
        samples = self._get("query?" + urlencode({"query": expression})).get("result", [])
        return [s["metric"][label] if label else float(s["value"][1]) for s in samples]

    def firing(self):
        """The name and summary of each alert."""
        return {
            (alert["labels"]["alertname"], alert["annotations"]["summary"])
            for alert in self._get("alerts").get("alerts", [])
            if alert["state"] == "firing"
        }
