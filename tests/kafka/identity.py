"""Certificates, and an OIDC server on loopback whose tokens a broker can check."""

import subprocess
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, quote_plus

import orjson

PASSWORD = "correct horse+é"


def openssl(command, *arguments, **options):
    command = ["openssl", *command.split(), *arguments]
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def certify(folder, name, authority=None):
    """A certificate, beside which are NAME.key, and NAME.pem with both.

    As in most private authorities, none states its key's usage, which strict checking refuses.
    """
    key, certificate = folder / f"{name}.key", folder / f"{name}.crt"
    command = f"req -x509 -newkey rsa:2048 -nodes -subj /CN={name}"
    signer = ["-CA", authority, "-CAkey", authority.with_suffix(".key")] if authority else []
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    openssl(command, *names, *signer, "-keyout", key, "-out", certificate)
    certificate.with_suffix(".pem").write_text(key.read_text() + certificate.read_text())
    return certificate


def encrypt(key):
    """The encrypted key, and the file with its password."""
    locked, password = key.with_suffix(".locked"), key.with_suffix(".password")
    password.write_text(PASSWORD + "\n")
    openssl("pkcs8 -topk8", "-in", key, "-out", locked, "-passout", f"file:{password}")
    return locked, password


def _text(data):
    return urlsafe_b64encode(data).decode().rstrip("=")


class Issuer(ThreadingHTTPServer):
    """It knows the client ada. `status` and `answer` replace what it would say."""

    def __init__(self, folder, life=3600):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url, self.life = f"http://127.0.0.1:{self.server_port}/token", life
        self.issued, self.forms, self.status, self.answer = [], [], 200, None
        self._key, self.public_keys = folder / "issuer.key", folder / "jwks.json"
        openssl("genrsa -out", self._key, "2048")
        modulus = openssl("rsa -modulus -noout -in", self._key).decode().partition("=")[2]
        key = {"kty": "RSA", "kid": "1", "e": "AQAB", "n": _text(bytes.fromhex(modulus))}
        self.public_keys.write_bytes(orjson.dumps({"keys": [key]}))
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def issue(self):
        now = int(time.time())
        claims = {"sub": "ada", "aud": "kafka", "iat": now, "exp": now + self.life}
        signed = ".".join(_text(orjson.dumps(x)) for x in ({"alg": "RS256", "kid": "1"}, claims))
        signature = openssl("dgst -sha256 -sign", self._key, input=signed.encode())
        self.issued.append(f"{signed}.{_text(signature)}")
        return {"access_token": self.issued[-1], "token_type": "Bearer"}

    def close(self):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        issuer, login = self.server, b64encode(f"ada:{quote_plus(PASSWORD)}".encode()).decode()
        issuer.forms.append(parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode()))
        status = issuer.status if self.headers["Authorization"] == f"Basic {login}" else 401
        answer = (issuer.answer or issuer.issue()) if status == 200 else dict(self.headers)
        self.send_response(status)
        self.send_header("Location", issuer.url)
        self.end_headers()
        self.wfile.write(orjson.dumps(answer))

    def log_message(self, *_):
        pass
