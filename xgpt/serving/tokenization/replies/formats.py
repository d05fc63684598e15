"""Describes, as data, how each family of models writes its tool calls and its reasoning."""

from dataclasses import dataclass

NAME = "\0"  # stands for the function's name in the head of a call


@dataclass(frozen=True)
class CallFormat:
    """Describes one way to write tool calls. A call is a *head* with the function's name, the arguments, and a *tail*.

    The first fields give the exact text, for grammars. Those for reading are more tolerant, as free models need.
    """

    name: str
    heads: tuple[str, ...]  # any of these may begin a call; a chat template writes the first
    tail: str
    trigger: str  # the start of the first call, from which on a model is taken to be calling

    openers: tuple[str, ...]  # a reader tries `head_pattern` wherever one of these stands
    # If it has no group `name`, a JSON object with the name and the arguments follows, or a list of such objects.
    head_pattern: str
    closer: str = ""  # what ends a call, without its white space; the end of the output may replace it

    opening: str = ""  # before the first call
    separator: str | None = "\n"  # between two calls; None if a message holds only one
    closing: str = ""  # after the last call
    has_parameter_tags: bool = False  # each argument stands in a <parameter=...> tag, and not in a JSON object
    is_leading: bool = False  # calls are recognized only before any text, since ordinary text may look like one
    fillers: tuple[str, ...] = ()  # texts around calls, which a reader drops

    def write(self, name: str, arguments: str) -> str:
        return self.heads[0].replace(NAME, name) + arguments + self.tail


@dataclass(frozen=True)
class ReasoningFormat:
    """Describes how a model sets its reasoning apart from its answer."""

    opener: str
    closer: str
    separator: str = "\n\n"  # what follows the closer
    answer_opener: str = ""  # what begins an answer that is no call
    fillers: tuple[str, ...] = ()  # texts between the parts of a reply, which belong to none of them

    @property
    def sign(self) -> str:
        """The text by which a chat template shows this format. Some know only the closer, to cut reasoning off."""
        return self.opener if self.answer_opener else self.closer


HERMES = CallFormat(
    name="hermes",
    heads=(f'<tool_call>\n{{"name": "{NAME}", "arguments": ',),
    tail="}\n</tool_call>",
    trigger="<tool_call>",
    openers=("<tool_call>",),
    head_pattern=r"<tool_call>\s*",
    closer="</tool_call>",
)
QWEN_CODER = CallFormat(
    name="qwen3-coder",
    heads=(f"<tool_call>\n<function={NAME}>\n",),
    tail="</function>\n</tool_call>",
    trigger="<tool_call>",
    openers=("<tool_call>",),
    head_pattern=r"<tool_call>\s*<function=(?P<name>[^>\s]+)>",
    closer="</function></tool_call>",
    has_parameter_tags=True,
)
MISTRAL_LIST = CallFormat(
    name="mistral",
    opening="[TOOL_CALLS][",
    heads=(f'{{"name": "{NAME}", "arguments": ',),
    tail="}",
    separator=", ",
    closing="]",
    trigger="[TOOL_CALLS]",
    openers=("[TOOL_CALLS]",),
    head_pattern=r"\[TOOL_CALLS\]\s*",
)
MISTRAL_ARGS = CallFormat(
    name="mistral-args",
    heads=(f"[TOOL_CALLS]{NAME}[ARGS]",),
    tail="",
    separator="",
    trigger="[TOOL_CALLS]",
    openers=("[TOOL_CALLS]",),
    head_pattern=r"\[TOOL_CALLS\]\s*(?P<name>[^\s\[]+)\[ARGS\]\s*",
)
# DeepSeek's markers have full-width bars, and SentencePiece's sign for a space.
_CALLS_BEGIN, _CALLS_END, _CALL_BEGIN, _CALL_END, _SEPARATOR = (
    "<\uff5ctool\u2581" + words.replace(" ", "\u2581") + "\uff5c>"
    for words in ("calls begin", "calls end", "call begin", "call end", "sep")
)
DEEPSEEK = CallFormat(
    name="deepseek",
    opening=_CALLS_BEGIN,
    heads=(f"{_CALL_BEGIN}function{_SEPARATOR}{NAME}\n```json\n",),
    tail=f"\n```{_CALL_END}",
    closing=_CALLS_END,
    trigger=_CALLS_BEGIN,
    openers=(_CALLS_BEGIN, _CALL_BEGIN),
    head_pattern=rf"(?:{_CALLS_BEGIN}\s*)?{_CALL_BEGIN}function{_SEPARATOR}(?P<name>[^\s`]+)\s*```json\s*",
    closer=f"```{_CALL_END}",
    fillers=(_CALLS_END,),
)
HARMONY = CallFormat(
    name="harmony",
    heads=(
        f" to=functions.{NAME}<|channel|>commentary json<|message|>",
        f"<|channel|>commentary to=functions.{NAME} <|constrain|>json<|message|>",
    ),
    tail="",
    separator=None,
    trigger="",
    openers=("to=functions.", "<|channel|>commentary to=", "<|channel|>analysis to="),
    head_pattern=r"(?:<\|channel\|>\w+ )?to=functions\.(?P<name>[^\s<]+).{0,80}?<\|message\|>\s*",
    fillers=("<|call|>",),
    is_leading=True,
)
LLAMA = CallFormat(
    name="llama3",
    heads=(f'{{"name": "{NAME}", "parameters": ', f'<|python_tag|>{{"name": "{NAME}", "parameters": '),
    tail="}",
    separator=None,
    trigger='{"name"',
    openers=("{", "<|python_tag|>", ";"),
    head_pattern=r";?\s*(?:<\|python_tag\|>)?\s*",
    is_leading=True,
)
# In the order in which they are tried on a template.
CALL_FORMATS = (HERMES, QWEN_CODER, MISTRAL_LIST, MISTRAL_ARGS, DEEPSEEK, HARMONY, LLAMA)

REASONING_FORMATS = (
    ReasoningFormat("<think>", "</think>"),
    ReasoningFormat("[THINK]", "[/THINK]", separator=""),
    ReasoningFormat(
        "<|channel|>analysis<|message|>",
        "<|end|>",
        separator="<|start|>assistant",
        answer_opener="<|channel|>final<|message|>",
        fillers=(
            "<|start|>assistant",
            "<|channel|>final<|message|>",
            "<|channel|>final <|constrain|>json<|message|>",
            "<|channel|>commentary<|message|>",
            "<|end|>",
            "<|return|>",
        ),
    ),
)


@dataclass(frozen=True)
class ReplyFormat:
    """Holds the formats in which one model replies."""

    calls: CallFormat
    reasoning: ReasoningFormat | None

    @property
    def spelled_out(self) -> str:
        """All texts of the formats, joined. A special token that occurs in it must be shown to a reader."""
        calls = self.calls
        texts = [calls.opening, *calls.heads, calls.tail, calls.closing, *calls.fillers]
        if reasoning := self.reasoning:
            texts += [reasoning.opener, reasoning.closer, *reasoning.fillers]
        return NAME.join(texts)
