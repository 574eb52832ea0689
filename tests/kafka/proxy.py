"""A TCP proxy on loopback, whose connections can go silent as those through a firewall do."""

import select
import socket
import socketserver
import threading
import time
from contextlib import suppress

from tests.kafka.harness import Broker, free_port


class Proxy(socketserver.ThreadingTCPServer):
    """Its address stays while `port()` changes, as a DNS name's or a load balancer's does."""

    daemon_threads = True
    request_queue_size = 128

    def __init__(self, port):
        super().__init__(("127.0.0.1", free_port()), None)
        self.address, self._port = f"127.0.0.1:{self.server_address[1]}", port
        self._links, self._silent_until = [], 0
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def black_hole(self, chosen=lambda: True, passes_requests=False, seconds=0):
        """These connections stay open, but never answer again; nor do any of the next seconds.

        If requests pass, the broker acts on them, and the client cannot know that it did.
        """
        self._silent_until = time.monotonic() + seconds
        for link in filter(lambda _: chosen(), list(self._links)):
            link["answers"], link["requests"] = False, passes_requests

    def finish_request(self, client, _):
        is_open = time.monotonic() > self._silent_until
        self._links.append(link := {"answers": is_open, "requests": is_open})
        with suppress(OSError), socket.create_connection(("127.0.0.1", self._port())) as server:
            ways, sides = {client: (server, "requests"), server: (client, "answers")}, [server]
            while True:
                side = select.select([client, *sides], [], [])[0][0]
                other, direction = ways[side]
                if data := side.recv(1 << 16):
                    if link[direction]:
                        other.sendall(data)
                elif side is client or link["answers"]:
                    break
                else:  # The client does not even hear that the broker has hung up.
                    sides, link["requests"] = [], False
        self._links[:] = [each for each in self._links if each is not link]

    def close(self):
        self.shutdown()
        self.server_close()


class ProxiedBroker(Broker):
    """A client that starts from the proxy's address stays behind it. The tests' own do not."""

    def __init__(self, folder):
        direct, behind, controller = (free_port() for _ in range(3))
        self.proxy = Proxy(lambda: behind)
        ports = {"CLIENT": direct, "PROXIED": behind, "CONTROLLER": controller}
        super().__init__(
            folder,
            "listeners=" + ",".join(f"{name}://127.0.0.1:{port}" for name, port in ports.items()),
            "listener.security.protocol.map=" + ",".join(f"{name}:PLAINTEXT" for name in ports),
            f"advertised.listeners=CLIENT://127.0.0.1:{direct},PROXIED://{self.proxy.address}",
            port=direct,
        )
        self.flags = ["--controller-port", controller]

    def close(self):
        self.proxy.close()
        self.kill()
