"""Lists the routes that generate, each with the way from its fields to the one inner request and to its writer."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from xgpt.core.errors import InvalidField
from xgpt.serving.http.apis import messages_request, responses_request
from xgpt.serving.http.apis.completions import ResponseBuilder, TokenFormatter
from xgpt.serving.http.apis.messages_reply import MessagesWriter
from xgpt.serving.http.apis.responses_reply import ResponsesWriter
from xgpt.serving.http.apis.translation import renaming_fields
from xgpt.serving.http.apis.writer import Json, ReplyWriter
from xgpt.serving.http.config import ServedModel
from xgpt.serving.http.parsing import check_request
from xgpt.serving.http.schemas import ApiRequest, CheckedRequest


@dataclass(frozen=True)
class GenerationRoute:
    """Describes one route. Those without a `block_writer` are answered as completions or chat completions."""

    is_chat: bool = True
    translate: Callable[[Json], Json] = dict
    own_names: Mapping[str, str] = field(default_factory=dict)  # for fields of a chat, what this API calls them
    block_writer: Callable[[ApiRequest, str, Json], ReplyWriter] | None = None
    required: tuple[str, ...] = ()

    def check(self, body: Json, model: ServedModel) -> CheckedRequest:
        """Validates a request's fields, and leaves them unchanged."""
        for name in self.required:
            if name not in body:
                raise InvalidField(f"{name} is missing", name)
        fields = self.translate(body)
        with renaming_fields(self.own_names):
            checked = check_request(fields, model, is_chat=self.is_chat)
        extras = checked.extras.model_copy(update={"wants_details": self.block_writer is not None})
        return replace(checked, extras=extras)

    def writer(self, request: ApiRequest, body: Json, model: ServedModel, formatter: TokenFormatter) -> ReplyWriter:
        if self.block_writer:
            return self.block_writer(request, model.names[0], body)
        return ResponseBuilder(request, model.names[0], formatter)


GENERATION_ROUTES = {
    "/v1/completions": GenerationRoute(is_chat=False),
    "/v1/chat/completions": GenerationRoute(),
    "/v1/responses": GenerationRoute(
        translate=responses_request.responses_as_chat,
        own_names=responses_request.OWN_NAMES,
        block_writer=ResponsesWriter,
    ),
    "/v1/messages": GenerationRoute(
        translate=messages_request.messages_as_chat,
        own_names=messages_request.OWN_NAMES,
        block_writer=MessagesWriter,
        required=("max_tokens",),
    ),
}
