"""Tokens for SASL OAUTHBEARER. All clients of a process take theirs from one source."""

import os
import re
import ssl
import threading
import time
from base64 import b64encode, urlsafe_b64decode
from collections.abc import Callable
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any, NamedTuple
from urllib.error import HTTPError
from urllib.parse import quote_plus, urlencode, urlsplit
from urllib.request import HTTPRedirectHandler, HTTPSHandler, Request, build_opener

import orjson

from streamci.errors import StreamciError, Unreachable

_TIMEOUT = 5
_UNSTATED_SECONDS = 60  # the life that we assume of a token that does not tell its own
_BEARER = re.compile(r"[\w.~+/-]+=*", re.ASCII)  # RFC 6750
_MSK_HOST = re.compile(r"\.kafka(?:-serverless)?\.([a-z0-9-]+)\.amazonaws\.com")


class Token(NamedTuple):
    value: str
    expires: float  # in seconds since the epoch


class Tokens:
    """Renews at half of a token's life. Until it expires, a failure to renew does no harm."""

    def __init__(self, issue: Callable[[], Token]):
        self._issue, self._lock = issue, threading.Lock()
        self._token, self._due = Token("", 0), 0.0

    def current(self) -> Token:
        with self._lock:
            if time.time() >= min(self._due, self._token.expires):
                try:
                    self._token = self._issue()
                except StreamciError:
                    if time.time() >= self._token.expires:
                        raise
                self._due = (time.time() + self._token.expires) / 2
            return self._token

    def for_aiokafka(self, extensions: dict[str, str]) -> Any:
        from aiokafka.abc import AbstractTokenProvider  # slow to import, and only for the worker

        current = self.current()

        class Provider(AbstractTokenProvider):  # type: ignore[misc]
            expires = current.expires

            async def token(self) -> str:
                return current.value

            def extensions(self) -> dict[str, str]:
                return extensions

        return Provider()


def from_oidc(url: str, client: str, secret: str, scope: str | None, ca_file: Path | None) -> Token:
    """The client credentials grant of RFC 6749, section 4.4."""
    server = f"The token server at {urlsplit(url).netloc}"
    form = {"grant_type": "client_credentials"} | ({"scope": scope} if scope else {})
    basic = b64encode(f"{quote_plus(client)}:{quote_plus(secret)}".encode()).decode()
    request = Request(url, urlencode(form).encode(), {"Authorization": f"Basic {basic}"})
    opener, asked = build_opener(_NoRedirects, HTTPSHandler(context=_trust(ca_file))), time.time()
    try:
        with opener.open(request, timeout=_TIMEOUT) as response:
            answer = orjson.loads(response.read(1 << 20))
        if not _BEARER.fullmatch(value := answer["access_token"]):
            raise ValueError
        life = answer.get("expires_in")
        return Token(value, asked + float(life) if life else _expiry(value))
    except HTTPError as error:  # its body is not repeated: it might quote the request
        if error.code >= 500 or error.code in (408, 429):
            raise Unreachable(f"{server} fails with status {error.code}.") from None
        raise StreamciError(
            f"{server} refused the login, with status {error.code}. Check --oauth-token-url, "
            "--oauth-scope, --username and the password."
        ) from None
    except (OSError, HTTPException) as error:
        reason = getattr(error, "reason", type(error).__name__)
        if isinstance(reason, ssl.SSLCertVerificationError):
            raise StreamciError(
                f"{server} is not trusted: {reason.verify_message}. Add its authority to --ca-file."
            ) from None
        raise Unreachable(f"{server} does not answer: {reason}.") from None
    except (ValueError, LookupError, TypeError):
        raise StreamciError(f"{server} gave no access token. Check --oauth-token-url.") from None


def from_aws(broker: str) -> Token:
    """A token that is signed with whichever credentials the AWS SDK finds."""
    try:
        from aws_msk_iam_sasl_signer.MSKAuthTokenProvider import generate_auth_token
    except ImportError:
        raise StreamciError("--sasl aws-msk-iam needs streamci's extra named aws.") from None
    named, variables = _MSK_HOST.search(broker), os.environ
    region = named[1] if named else variables.get("AWS_REGION", variables.get("AWS_DEFAULT_REGION"))
    if not region:
        raise StreamciError("--sasl aws-msk-iam needs AWS_REGION, as --broker names no region.")
    try:
        value, milliseconds = generate_auth_token(region)
    except Exception as error:  # with no credentials at all, it is an AttributeError
        raise StreamciError(
            f"The AWS SDK found no credentials that it can use ({type(error).__name__}). Give "
            "this process a role, AWS_PROFILE or an access key."
        ) from None
    return Token(value, milliseconds / 1000)


def _trust(ca_file: Path | None) -> ssl.SSLContext:
    """The token server may be public though the brokers are not."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_default_certs()
    if ca_file:
        with suppress(OSError):  # the brokers' own context says what is wrong with it
            context.load_verify_locations(ca_file)
    return context


def _expiry(token: str) -> float:
    with suppress(ValueError, LookupError, TypeError):
        return float(orjson.loads(urlsafe_b64decode(token.split(".")[1] + "=="))["exp"])
    return time.time() + _UNSTATED_SECONDS


class _NoRedirects(HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        """Follow no redirect, as the client's secret would be sent to the new address."""
