"""Who may read what the server has."""

import base64
import hmac
import ipaddress
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import urlsplit

from gstream_kernels.errors import InputError

SHORTEST_TOKEN = 16
_HOW_TO_MAKE_ONE = "python -c 'import secrets; print(secrets.token_urlsafe())'"


class Refusal(Exception):
    """A request that gets an error for its answer."""

    def __init__(self, status: HTTPStatus, reason: str) -> None:
        super().__init__(reason)
        self.status = status


@dataclass(frozen=True)
class Access:
    host: str
    token: str | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.token is None and not is_loopback(self.host):
            raise InputError(
                f"Listening on {self.host or 'every address'} needs a token, since it is not loopback. "
                f"Set GSTREAM_TOKEN to a secret, such as one from: {_HOW_TO_MAKE_ONE}"
            )
        if self.token is not None and not (
            len(self.token) >= SHORTEST_TOKEN and all("!" <= letter <= "~" for letter in self.token)
        ):
            raise InputError(
                f"The token must be at least {SHORTEST_TOKEN} ASCII characters, without spaces. "
                f"This makes one: {_HOW_TO_MAKE_ONE}"
            )

    def check(self, host_header: str, authorization: str) -> None:
        if self.token is not None:
            if not hmac.compare_digest(_offered(authorization), self.token.encode()):
                raise Refusal(
                    HTTPStatus.UNAUTHORIZED,
                    "Give the token: in a browser as the password, with any user name; "
                    "or in the header Authorization: Bearer TOKEN.",
                )
        # A web site can point its own name at loopback, and would then be allowed to read the answers.
        elif not is_loopback(_host_name(host_header)):
            raise Refusal(
                HTTPStatus.FORBIDDEN,
                "Without a token, this server answers only to localhost and loopback addresses.",
            )


def is_loopback(host: str) -> bool:
    """By its spelling alone. No name is looked up, since whoever owns it chooses the answer."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def _host_name(header: str) -> str:
    try:
        return "" if "@" in header else urlsplit(f"//{header}").hostname or ""
    except ValueError:
        return ""


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    if scheme.lower() == "basic":
        try:
            return base64.b64decode(credentials).partition(b":")[2]
        except ValueError:
            return b""
    return credentials.strip().encode() if scheme.lower() == "bearer" else b""
