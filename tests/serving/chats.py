"""Chat templates in each format of tool calls, tokenizers for them, and sample tools."""

import json
from functools import cache

from tests.support import SHARED, TEMPLATE, byte_tokenizer
from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.serving.tokenization.vocabulary import Vocabulary


def _template(call, *, opening="", separator="\n", closing="", refusal="", prompt=""):
    """A small template that writes calls so. NAME and ARGUMENTS stand for the parts of one."""
    call = call.replace("NAME", "{{ f.name }}").replace("ARGUMENTS", "{{ f.arguments | tojson }}")
    return (
        "{{ tools | tojson if tools }}{% for m in messages %}" + refusal + "[{{ m.role }}] {{ m.content }}"
        "{% for f in m.tool_calls | default([]) | map(attribute='function') %}"
        f"{{{{ {json.dumps(opening)} if loop.first else {json.dumps(separator)} }}}}{call}"
        f"{{{{ {json.dumps(closing)} if loop.last }}}}{{% endfor %}}</s>{{% endfor %}}"
        "{% if add_generation_prompt %}[assistant] " + prompt + "{% endif %}"
    )


def deepseek(words):
    return "<\uff5c" + words.replace(" ", "\u2581") + "\uff5c>"


HERMES_CALL = '<tool_call>\n{"name": "NAME", "arguments": ARGUMENTS}\n</tool_call>'
ONE_CALL = "{{ raise_exception('one call at a time') if m.tool_calls | default([]) | length > 1 }}"
TAGS = "{% for key, value in f.arguments | items %}<parameter={{ key }}>\n"
TAGS += "{{ value if value is string else value | tojson }}\n</parameter>\n{% endfor %}"
# Each has the name of the format that it should be recognized as, before any comma.
TEMPLATES = {
    "hermes": _template(HERMES_CALL),
    "hermes, thinking": "{# </think> #}" + _template(HERMES_CALL),
    "hermes, without tools": TEMPLATE.replace("[assistant] ", "{{ '[assistant] ' if add_generation_prompt }}"),
    "qwen3-coder": _template(f"<tool_call>\n<function=NAME>\n{TAGS}</function>\n</tool_call>"),
    "mistral": _template(
        '{"name": "NAME", "arguments": ARGUMENTS}', opening="[TOOL_CALLS][", separator=", ", closing="]"
    ),
    "mistral-args": _template("[TOOL_CALLS]NAME[ARGS]ARGUMENTS", separator=""),
    "llama3": _template('{"name": "NAME", "parameters": ARGUMENTS}', refusal=ONE_CALL),
    "deepseek, thinking": "{# </think> #}"
    + _template(
        f"{deepseek('tool call begin')}function{deepseek('tool sep')}NAME\n"
        f"```json\nARGUMENTS\n```{deepseek('tool call end')}",
        opening=deepseek("tool calls begin"),
        closing=deepseek("tool calls end"),
        prompt="<think>\n",
    ),
    "harmony, thinking": "{# <|channel|>analysis<|message|> #}"
    + _template(" to=functions.NAME<|channel|>commentary json<|message|>ARGUMENTS<|call|>", refusal=ONE_CALL),
}
OWN = list(TEMPLATES)
PUBLISHED_FORMATS = {
    "HuggingFaceTB-SmolLM3-3B": "hermes, thinking",
    "Qwen-Qwen2.5-7B-Instruct": "hermes",
    "Qwen-Qwen3-0.6B": "hermes, thinking",
    "Qwen3-Coder": "qwen3-coder",
    "deepseek-ai-DeepSeek-R1-Distill-Qwen-32B": "deepseek, thinking",
    "ibm-granite-granite-4.0": "hermes",
    "microsoft-Phi-3.5-mini-instruct": "hermes",
    "mistralai-Mistral-Nemo-Instruct-2407": "mistral",
    "openai-gpt-oss-120b": "harmony, thinking",
}
TEMPLATES |= {
    f"{PUBLISHED_FORMATS[path.stem]}, {path.stem}": path.read_text()
    for path in sorted(SHARED.glob("data/chat-templates/*.jinja"))
    if path.stem in PUBLISHED_FORMATS
}
MARKERS = [
    *("<tool_call>", "</tool_call>", "<think>", "</think>", "[TOOL_CALLS]", "[ARGS]", "<|python_tag|>"),
    *(f"<|{name}|>" for name in ("channel", "message", "start", "end", "call", "constrain", "return")),
    *(deepseek(f"tool {name}") for name in ("calls begin", "calls end", "call begin", "call end", "sep")),
]


@cache
def vocabulary_for(name, *, has_special_markers=False):
    """One token a byte. The markers are special tokens, or else are spelled out."""
    tokenizer = byte_tokenizer(adds_bos=False)
    tokenizer.add_special_tokens(MARKERS if has_special_markers else [])
    special = {"bos_token": "<s>", "eos_token": "</s>"}
    return Vocabulary(
        TokenizerFiles(
            tokenizer=tokenizer.to_str(), chat_template=TEMPLATES[name], special_tokens=special, end_tokens=[257]
        )
    )


def tool(name, properties, required=None, **more):
    parameters = {
        "type": "object",
        "properties": properties,
        "required": list(properties if required is None else required),
    }
    return {
        "type": "function",
        "function": {"name": name, "description": f"Does {name}.", "parameters": parameters | more},
    }


WEATHER = tool("get_weather", {"city": {"type": "string"}, "days": {"type": "integer", "minimum": 1, "maximum": 9}})
CLOCK = tool("get", {})
BOOKING = tool(
    "book",
    {
        "code": {"type": "string", "pattern": "^[0-9]{2}$"},
        "room": {"type": "string", "enum": ["12", "suite"]},
        "guest": {"$ref": "#/$defs/guest"},
        "note": {"anyOf": [{"type": "string", "maxLength": 3}, {"type": "null"}]},
        "paid": {"type": "boolean"},
    },
    ["code", "guest", "paid"],
    **{"$defs": {"guest": {"type": "object", "properties": {"age": {"enum": [1, 2.5]}}, "required": ["age"]}}},
)
TOOLS = [WEATHER, CLOCK, BOOKING]
QUESTION = {"role": "user", "content": "Weather in Oslo?"}


def call(name, arguments, call_id="abcdefghi"):
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def called(calls):
    return [(one["function"]["name"], json.loads(one["function"]["arguments"])) for one in calls or ()]
