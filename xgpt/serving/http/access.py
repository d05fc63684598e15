"""Decides who may use the API server: by API key, and for web pages by origin."""

import hmac

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from xgpt.serving.http.config import ApiServerConfig


def access_error(headers: Headers, config: ApiServerConfig) -> HTTPException | None:
    """Returns the error with which to refuse a request that has these headers, or None if the request may proceed."""
    if "origin" in headers and not (config.allows_browser_requests or headers["origin"] in config.allowed_origins):
        return HTTPException(403, "a web page may use this server only with an API key, or from --allowed-origins")
    if not config.api_keys:
        return None
    scheme, _, bearer_key = headers.get("authorization", "").partition(" ")
    sent_keys = [bearer_key if scheme.lower() == "bearer" else "", headers.get("x-api-key", "")]
    # Every key is compared, each in constant time, so that timing does not reveal a key.
    matches = [
        hmac.compare_digest(sent.strip().encode(), key.encode()) for sent in sent_keys for key in config.api_keys
    ]
    if any(matches):
        return None
    message = "the API key is wrong" if any(sent_keys) else "send an API key, as in `Authorization: Bearer KEY`"
    return HTTPException(401, message, {"WWW-Authenticate": "Bearer"})


def with_cors(app: ASGIApp, config: ApiServerConfig) -> ASGIApp:
    """Lets the pages of the named origins read the responses. A browser's preflight request needs no key."""
    if not config.allowed_origins:
        return app
    return CORSMiddleware(
        app, config.allowed_origins, allow_methods=["GET", "POST"], allow_headers=["*"], expose_headers=["Retry-After"]
    )
