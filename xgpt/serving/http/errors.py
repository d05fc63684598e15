"""Turns an error into an HTTP response with the status and the body that the route's clients expect."""

import json
import logging
import math
from typing import Any

from starlette.exceptions import HTTPException
from starlette.responses import Response

from xgpt.core.errors import Error, InvalidField, InvalidRequest, Overloaded, PromptTooLong, Unavailable
from xgpt.serving.http.schemas import UnknownModel

log = logging.getLogger(__name__)

_STATUSES = {UnknownModel: 404, InvalidRequest: 400, Overloaded: 429, Unavailable: 503}
_TYPES = {401: "authentication_error", 403: "permission_error", 429: "rate_limit_error"}
_ANTHROPIC_TYPES = _TYPES | {404: "not_found_error", 413: "request_too_large", 503: "overloaded_error"}
_CODES = {401: "invalid_api_key", 413: "request_too_large", 429: "overloaded", 503: "unavailable"}


def status_of(error: Exception) -> int:
    if isinstance(error, HTTPException):
        return error.status_code
    return next((status for kind, status in _STATUSES.items() if isinstance(error, kind)), 500)


def _code(error: Exception) -> str | None:
    if isinstance(error, UnknownModel):
        return "model_not_found"
    if isinstance(error, PromptTooLong):
        return "context_length_exceeded"
    return _CODES.get(status_of(error))


def error_body(error: Exception) -> dict[str, Any]:
    """Returns the JSON body for an error. An unexpected one is logged, and its text is kept from the client."""
    if not isinstance(error, Error | HTTPException):
        log.error("xgpt: an HTTP request failed", exc_info=error)
        error = Error("xgpt has failed on this request; its log has the cause")
    status = status_of(error)
    return {
        "error": {
            "message": error.detail if isinstance(error, HTTPException) else str(error),
            "type": _TYPES.get(status, "invalid_request_error" if status < 500 else "server_error"),
            "param": error.field if isinstance(error, InvalidField) else None,
            "code": _code(error),
        }
    }


def anthropic_error_body(error: Exception) -> dict[str, Any]:
    status = status_of(error)
    kind = _ANTHROPIC_TYPES.get(status, "invalid_request_error" if status < 500 else "api_error")
    return {"type": "error", "error": {"type": kind, "message": error_body(error)["error"]["message"]}}


def error_body_for(path: str, error: Exception) -> dict[str, Any]:
    """Returns an error's body in the shape of the API to which a route belongs."""
    return anthropic_error_body(error) if path.startswith("/v1/messages") else error_body(error)


def error_response(path: str, error: Exception) -> Response:
    headers = dict(error.headers or {}) if isinstance(error, HTTPException) else {}
    if isinstance(error, Overloaded):
        headers["Retry-After"] = str(math.ceil(error.retry_after_s))
    return Response(json.dumps(error_body_for(path, error)), status_of(error), headers, "application/json")
