"""Reads the lines of an OpenAI Batch file for `xgpt run`, and answers each as the HTTP route that it names would."""

import asyncio
import reprlib
import uuid
from dataclasses import dataclass
from typing import Any

from xgpt.core.errors import Error, InvalidField, InvalidRequest
from xgpt.core.request import Completion, Request
from xgpt.serving.head.head import Head
from xgpt.serving.http.apis.completions import TokenFormatter
from xgpt.serving.http.apis.routes import GENERATION_ROUTES
from xgpt.serving.http.apis.translation import renaming_fields
from xgpt.serving.http.apis.writer import Json
from xgpt.serving.http.config import ServedModel
from xgpt.serving.http.errors import error_body, status_of
from xgpt.serving.http.parsing import given_fields, tokenized
from xgpt.serving.http.relay import ChoiceDelta
from xgpt.serving.http.schemas import CheckedRequest
from xgpt.transport.client_messages import Output

ID_PREFIX = "batch_req_"  # a result's id goes on with its index


def is_batch_line(fields: object) -> bool:
    return (
        isinstance(fields, dict) and "body" in fields and "url" in fields and not fields.keys() & {"prompt", "messages"}
    )


@dataclass(frozen=True)
class BatchRequest:
    """Holds one valid line."""

    url: str
    body: Json
    checked: CheckedRequest


def check_batch_line(fields: object, model: ServedModel) -> BatchRequest:
    """Raises `InvalidRequest` for a bad line. The body's `model` is ignored, since the command names the model."""
    if not (isinstance(fields, dict) and is_batch_line(fields)):
        raise InvalidRequest("a line of a Batch file is an object with custom_id, url and body")
    if not isinstance(fields.get("custom_id"), str | int):
        raise InvalidField("custom_id is missing", "custom_id")
    if str(fields.get("method", "POST")).upper() != "POST":
        raise InvalidField(f"method: should be POST, not {reprlib.repr(fields['method'])}", "method")
    url = fields["url"]
    if not (isinstance(url, str) and url in GENERATION_ROUTES):
        raise InvalidField(f"url: should be one of {', '.join(GENERATION_ROUTES)}, not {reprlib.repr(url)}", "url")
    body = {name: value for name, value in given_fields(fields["body"]).items() if name not in ("model", "stream")}
    return BatchRequest(url, body, GENERATION_ROUTES[url].check(body, model))


async def answer_batch_request(
    line: BatchRequest, head: Head, model: ServedModel, formatter: TokenFormatter
) -> tuple[Json, list[Completion]]:
    """Returns the response's body, and the completion of each choice."""
    route = GENERATION_ROUTES[line.url]
    with renaming_fields(route.own_names):
        request = await asyncio.to_thread(tokenized, line.checked, formatter.vocabulary, model.spec)

    async def run(choice: int) -> Output:
        generation = await head.run_to_end(Request.parse(request.head_request(choice)), request.extras)
        chunk = generation.take()
        return Output(id=choice, chunk=chunk, prompt_scores=generation.take_scores(), details=generation.details)

    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(run(choice)) for choice in range(request.choice_count)]
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None
    deltas = [ChoiceDelta(choice) for choice in range(request.choice_count)]
    for delta, task in zip(deltas, tasks, strict=True):
        delta.add(task.result())
    body = route.writer(request, line.body, model, formatter).full_response(deltas)
    return body, [task.result().chunk for task in tasks]


def batch_result(index: int, custom_id: object, outcome: Json | Error) -> dict[str, Any]:
    """Returns a line of Batch output, for a response's body or for an error."""
    status = 200
    error = None
    body = outcome
    if isinstance(outcome, Error):
        status = status_of(outcome)
        body = error_body(outcome)
        error = {"code": body["error"]["code"] or body["error"]["type"], "message": str(outcome)}
    response = {"status_code": status, "request_id": f"req_{uuid.uuid4().hex}", "body": body}
    return {"id": f"{ID_PREFIX}{index}", "custom_id": custom_id, "response": response, "error": error}
