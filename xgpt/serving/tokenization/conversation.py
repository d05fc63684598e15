"""Writes a conversation and its tools through a chat template, and finds out from the template how its model replies.

What a template cannot show, such as tools that it knows nothing of, is written into the messages as text.
"""

import hashlib
import json
import re
import reprlib
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any

from xgpt.core.chat.messages import ChatMessage
from xgpt.core.errors import InvalidField, InvalidRequest
from xgpt.serving.tokenization.chat_template import ChatTemplate
from xgpt.serving.tokenization.replies.formats import HERMES, REASONING_FORMATS, ReplyFormat
from xgpt.serving.tokenization.template_probe import ToolSupport, probe_tool_support

Json = dict[str, Any]


@dataclass(frozen=True)
class RenderOptions:
    """Holds all but the messages that decides a conversation's text."""

    tools: Sequence[Json] = ()
    variables: Mapping[str, Any] = field(default_factory=dict)
    add_generation_prompt: bool = True
    continues_message: bool = False  # the last message is the start of the answer


PLAIN = RenderOptions()


class ConversationWriter:
    """Renders conversations with one template. `special_tokens` has the texts of variables such as "bos_token"."""

    def __init__(self, source: str, special_tokens: Mapping[str, str]) -> None:
        self._template = ChatTemplate(source)
        self._special_tokens = special_tokens
        self._has_thinking_field = ".thinking" in source
        self._needs_short_ids = "length 9" in source  # Mistral's templates refuse any other id
        self.reasoning = next((one for one in REASONING_FORMATS if one.sign in source), None)

    @cached_property
    def _support(self) -> ToolSupport:
        return probe_tool_support(lambda messages, tools: self._render(messages, RenderOptions(tools)))

    @cached_property
    def reply_format(self) -> ReplyFormat:
        return ReplyFormat(self._support.format or HERMES, self.reasoning)

    def write(self, messages: Sequence[ChatMessage], options: RenderOptions) -> str:
        """Returns the text of a conversation, or raises `InvalidRequest`."""
        turns = [message.model_dump(exclude_none=True) for message in messages]
        begun_answer = ""
        if options.continues_message:
            if turns[-1]["role"] != "assistant" or "tool_calls" in turns[-1]:
                raise InvalidField("messages: only an assistant's text can be continued", "messages")
            begun_answer = turns.pop()["content"]
        if options.tools or any("tool_calls" in turn or "tool_call_id" in turn for turn in turns):
            turns, options = self._with_tools(turns, options)
        for turn in turns:
            if (
                self._has_thinking_field
                and "reasoning_content" in turn
                and not (turn["content"] and "tool_calls" in turn)
            ):
                turn["thinking"] = turn["reasoning_content"]
        text = self._render(turns, options) + begun_answer
        try:
            text.encode()
        except UnicodeError:
            raise InvalidRequest("the conversation holds half of a surrogate pair") from None
        return text

    def _render(self, turns: list[Json], options: RenderOptions) -> str:
        own_variables = {
            "messages": turns,
            "add_generation_prompt": options.add_generation_prompt or options.continues_message,
            "tools": list(options.tools) or None,
            "documents": None,
        }
        return self._template.render({**options.variables, **self._special_tokens, **own_variables})

    def _with_tools(self, turns: list[Json], options: RenderOptions) -> tuple[list[Json], RenderOptions]:
        """Returns the conversation and its tools in the form that the template understands."""
        support = self._support
        tools = list(options.tools)
        if support.needs_descriptions:
            tools = [tool | {"function": {"description": ""} | tool["function"]} for tool in tools]
        if not support.format:
            turns = _with_calls_as_text(turns)
        else:
            turns = [self._native_turn(turn, index) for index, turn in enumerate(turns)]
            if support.format.separator is None:
                turns = _one_call_a_message(turns)
        if tools and not support.lists_tools:
            turns = _with_instructions(turns, self._instructions(tools), has_system_role=support.has_system_role)
            tools = []
        return turns, replace(options, tools=tools)

    def _native_turn(self, turn: Json, index: int) -> Json:
        if "tool_call_id" in turn:
            return turn | {"tool_call_id": self._call_id(turn["tool_call_id"])}
        for call in turn.get("tool_calls", ()):
            call["id"] = self._call_id(call["id"])
            arguments = _parsed_arguments(call["function"]["arguments"], index)
            if not self._support.takes_arguments_as_text:
                call["function"]["arguments"] = arguments
        if "tool_calls" in turn and not turn["content"] and self._support.needs_null_content:
            return turn | {"content": None}
        return turn

    def _call_id(self, given: str) -> str:
        if not self._needs_short_ids or re.fullmatch("[a-zA-Z0-9]{9}", given):
            return given
        return hashlib.sha256(given.encode()).hexdigest()[:9]

    def _instructions(self, tools: list[Json]) -> str:
        """Returns the text that tells a model of its tools, where its template does not."""
        format = self.reply_format.calls
        listing = "\n".join(json.dumps(tool["function"], ensure_ascii=False) for tool in tools)
        arguments = "<parameter=NAME>\nVALUE\n</parameter>\n" if format.has_parameter_tags else '{"NAME": VALUE}'
        example = format.opening + format.write("FUNCTION", arguments) + format.closing
        return (
            f"You can call these functions, whose parameters are given as JSON Schema:\n{listing}\n\n"
            f"To call one, reply in exactly this form:\n{example}\n\n"
            "You then get its result. If no function is needed, or you have the results, answer in plain words."
        )


def _parsed_arguments(text: str, index: int) -> Json:
    try:
        arguments = json.loads(text.strip() or "{}")
    except (ValueError, RecursionError):
        arguments = None
    if not isinstance(arguments, dict):
        path = f"messages.{index}.tool_calls"
        raise InvalidField(f"{path}: the arguments of a call should be a JSON object, not {reprlib.repr(text)}", path)
    return arguments


def _with_calls_as_text(turns: list[Json]) -> list[Json]:
    """Writes calls into the assistant's text. The results that follow one another become one message of the user."""
    rewritten: list[Json] = []
    previous_role = None
    for turn in turns:
        if turn["role"] == "tool":
            result = f"<tool_response>\n{turn['content']}\n</tool_response>"
            if previous_role == "tool":
                result = f"{rewritten.pop()['content']}\n{result}"
            rewritten.append({"role": "user", "content": result})
        else:
            functions = [call["function"] for call in turn.pop("tool_calls", ())]
            calls = [HERMES.write(function["name"], function["arguments"] or "{}") for function in functions]
            rewritten.append(turn | {"content": "\n".join(filter(None, [turn["content"], *calls]))})
        previous_role = turn["role"]
    return rewritten


def _one_call_a_message(turns: list[Json]) -> list[Json]:
    """Gives each call after a message's first a message of its own, and puts each result right after its call."""
    rewritten: list[Json] = []
    remaining = deque(turns)
    while remaining:
        turn = remaining.popleft()
        if len(turn.get("tool_calls", ())) < 2:
            rewritten.append(turn)
            continue
        results = defaultdict[object, list[Json]](list)
        while remaining and remaining[0]["role"] == "tool":
            result = remaining.popleft()
            results[result.get("tool_call_id")].append(result)
        for index, call in enumerate(turn["tool_calls"]):
            rewritten.append(({"role": "assistant", "content": ""} if index else turn) | {"tool_calls": [call]})
            rewritten += results.pop(call["id"], ())
        rewritten += chain.from_iterable(results.values())
    return rewritten


def _with_instructions(turns: list[Json], instructions: str, *, has_system_role: bool) -> list[Json]:
    first, *others = turns or [{"role": "system", "content": ""}]
    if first["role"] == "system":
        return [first | {"content": f"{first['content']}\n\n{instructions}".lstrip()}, *others]
    if has_system_role:
        return [{"role": "system", "content": instructions}, *turns]
    return [first | {"content": f"{instructions}\n\n{first['content']}"}, *others]
