import pytest
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from tests.support import BOS, EOS, SHARED, TEMPLATE, byte_tokenizer, tiny_spec
from xgpt import InvalidRequest
from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.request import Request
from xgpt.serving.tokenization.conversation import RenderOptions
from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.serving.tokenization.prompts import output_limit, prompt_tokens
from xgpt.serving.tokenization.vocabulary import Vocabulary

HELLO = [{"role": "user", "content": "Hé <b> {{ 1 + 1 }}"}, {"role": "assistant", "content": "Yes"}]


def vocabulary(tokenizer=None, template=TEMPLATE):
    text = (tokenizer or byte_tokenizer()).to_str()
    return Vocabulary(TokenizerFiles(tokenizer=text, chat_template=template, special_tokens={"bos_token": "<s>"}))


BYTES = vocabulary()


def stream(decode, tokens, stops=(), prompt=(), special=BYTES.special_texts):
    detokenizer, chunks = Detokenizer(decode, list(prompt), stops, special), []
    for token in tokens:
        chunks.append(detokenizer.add(token))
        if detokenizer.stopped:
            break
    return [*chunks, detokenizer.finish()]


@given(st.text("ab🙂é語 \ufffd", max_size=12), st.lists(st.text("ab🙂", min_size=1, max_size=3), max_size=2))
def test_streamed_text_is_the_whole_text_up_to_the_first_stop(text, stops):
    ended = next((text[:end] for end in range(len(text) + 1) if any(stop in text[:end] for stop in stops)), text)
    expected = ended[: min([len(ended), *(ended.index(stop) for stop in stops if stop in ended)])]
    assert "".join(stream(BYTES.decode, BYTES.encode(text, add_special_tokens=False), stops)) == expected


@given(st.lists(st.integers(0, EOS), max_size=30), st.lists(st.integers(0, EOS), min_size=1, max_size=6))
def test_any_tokens_stream_to_what_they_decode_to_after_any_prompt(tokens, prompt):
    assert "".join(stream(BYTES.decode, tokens, prompt=prompt)) == BYTES.decode(tokens)


def test_no_part_of_a_stop_string_is_streamed_and_a_false_start_is_released():
    assert stream("".join, ["a ", "re", "d f", "ox", "!"], ["red fox"]) == ["a ", "", "", "", ""]
    assert stream("".join, ["re", "d f", "an", " re"], ["red fox"]) == ["", "", "red fan", " ", "re"]


@given(
    st.lists(st.sampled_from(["a", "b", "é", "<s>", "<pad>", "<", "s>"]), max_size=10),
    st.lists(
        st.sampled_from(["<s>", "a<s>", "<s>b", "ab", "<p", "<s><pad>é", "bb<", "a", "<"]), min_size=1, max_size=3
    ),
)
def test_a_stop_string_is_found_with_or_without_the_special_tokens_in_it(parts, stops):
    """The parts are tokenized one by one, so "<" and "s>" make no special token."""
    tokens = [token for part in parts for token in BYTES.encode(part, add_special_tokens=False)]
    expected = BYTES.decode(tokens)
    for end in range(1, len(tokens) + 1):
        shown, full = BYTES.decode(tokens[:end]), BYTES.decode(tokens[:end], keep_special_tokens=True)
        cuts = [shown.index(stop) for stop in stops if stop in shown]
        for start in (full.index(stop) for stop in stops if stop in full and ("<s" in stop or "<p" in stop)):
            prefixes = (tokens[:count] for count in range(end + 1))
            fitting = [some for some in prefixes if len(BYTES.decode(some, keep_special_tokens=True)) <= start]
            cuts.append(len(BYTES.decode(fitting[-1])))
        if cuts:
            expected = shown[: min(cuts)]
            break
    assert "".join(stream(BYTES.decode, tokens, stops)) == expected


def test_an_end_token_may_complete_a_stop_string():
    for stop, text in (("\n</s>", "a"), ("\n<s>", "a\n")):
        detokenizer = Detokenizer(BYTES.decode, [], [stop], BYTES.special_texts)
        chunks = list(map(detokenizer.add, BYTES.encode("a\n", add_special_tokens=False)))
        assert "".join([*chunks, detokenizer.finish(EOS)]) == text


def test_sentencepiece_spaces_and_byte_tokens_survive():
    pieces = ["▁Hello", "▁world", "<0xC3>", "<0xA9>", "▁", "<s>"]
    tokenizer = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, [], byte_fallback=True))
    tokenizer.add_special_tokens(["<s>"])
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
    tokenizer.decoder = decoders.Sequence(steps)
    decode = vocabulary(tokenizer).decode
    assert "".join(stream(decode, [1, 5, 1, 2, 3, 2, 3, 4, 0], prompt=[0])) == " world worldéé  Hello"
    assert "".join(stream(decode, [4, 4, 0], prompt=[5])) == decode([4, 4, 0])
    assert "".join(stream(decode, [1], prompt=[0, 5, 5, 5, 5], special={5: "<s>"})) == " world"
    assert "".join(stream(decode, [2, 3, 2], prompt=[0])) == "é\ufffd"
    assert list(map(vocabulary(tokenizer).spelling, range(7))) == [
        b" Hello",
        b" world",
        b"\xc3",
        b"\xa9",
        b" ",
        b"<s>",
        b"",
    ]


@given(st.text(st.characters(codec="utf-8"), max_size=20))
def test_the_spellings_of_a_texts_tokens_are_its_bytes(text):
    assert b"".join(map(BYTES.spelling, BYTES.encode(text, add_special_tokens=False))) == text.encode()


def test_detokenizing_takes_linear_work_even_on_bytes_that_never_make_a_character():
    sizes = []
    stream(lambda tokens: sizes.append(len(tokens)) or "\ufffd" * len(tokens), range(5000))
    assert max(sizes) <= 64


@pytest.mark.parametrize(
    "template",
    [
        TEMPLATE,
        "{% for m in messages %}\n  {% generation %}\n{{ m | tojson }}\n  {%- endgeneration %}\n{% endfor %}",
        "{% for m in messages %}{{ m.content | trim }}{% break %}{% endfor %}{{ tools is none }}\n",
    ],
)
def test_a_chat_gives_the_tokens_of_transformers(template):
    theirs = PreTrainedTokenizerFast(tokenizer_object=byte_tokenizer(), bos_token="<s>", chat_template=template)
    tokens = prompt_tokens(Request(messages=HELLO), vocabulary(template=template), tiny_spec())
    assert tokens == theirs.apply_chat_template(HELLO, add_generation_prompt=True)["input_ids"]


def test_a_chat_and_a_prompt_each_get_one_bos():
    for request in (Request(messages=HELLO), Request(prompt="Hi")):
        assert prompt_tokens(request, BYTES, tiny_spec()).count(BOS) == 1


@pytest.mark.parametrize(
    ("fields", "known", "cause"),
    [
        ({"prompt": ""}, vocabulary(byte_tokenizer(adds_bos=False)), "empty"),
        ({"prompt": "x" * 300_000}, BYTES, "300000 characters"),
        ({"prompt": "Hi"}, None, "no tokenizer"),
        ({"prompt": [1], "stop": "x"}, None, "need a tokenizer"),
        ({"messages": HELLO}, vocabulary(template=None), "no chat template"),
        ({"messages": HELLO}, vocabulary(template="{{ raise_exception('take turns') }}"), "take turns"),
        ({"messages": HELLO}, vocabulary(template="{{ ''.__class__.__mro__ }}"), "unsafe"),
    ],
)
def test_a_prompt_that_cannot_run_is_refused(fields, known, cause):
    with pytest.raises(InvalidRequest, match=cause):
        prompt_tokens(Request(**fields), known, tiny_spec())


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        ("{% set r = range(99999) | list %}{% for a in r %}{% for b in r %}{% endfor %}{% endfor %}", "has run for"),
        ("{% macro f(n) %}{{ f(n - 1) ~ f(n - 1) if n else '' }}{% endmacro %}{{ f(60) }}", "has run for"),
        ("{{ 9 ** (9 ** 9) }}", "number that is too large"),
        ("{% set n = namespace(x=9) %}{% for a in range(99) %}{% set n.x = n.x * n.x %}{% endfor %}", "too large"),
        ("{{ 'a' * 10 ** 12 }}", "too often"),
        ("{{ messages.nothing.at_all() }}", "nothing"),
        ("{% if %}", "Expected an expression"),
    ],
    ids=range(7),
)
def test_a_template_cannot_run_without_end(monkeypatch, template, cause):
    monkeypatch.setattr("xgpt.serving.tokenization.chat_template.MAX_RENDER_S", 0.05)
    with pytest.raises(InvalidRequest, match=cause):
        prompt_tokens(Request(messages=HELLO), vocabulary(template=template), tiny_spec())


@pytest.mark.parametrize("path", sorted(SHARED.glob("data/**/*.jinja")), ids=lambda path: path.stem)
def test_published_templates_give_the_text_of_transformers(path):
    turns = [HELLO[0], HELLO[1] | {"reasoning_content": "Hm"}, HELLO[0]]
    template = path.read_text()
    theirs = PreTrainedTokenizerFast(tokenizer_object=byte_tokenizer(), bos_token="<s>", chat_template=template)
    expected = theirs.apply_chat_template(turns, add_generation_prompt=True, tokenize=False, eos_token="</s>")
    assert (
        vocabulary(template=template).render(
            Request(messages=turns).messages, RenderOptions(variables={"eos_token": "</s>"})
        )
        == expected
    )


@pytest.mark.parametrize(
    ("sent", "seen"),
    [
        ({"content": None, "tool_calls": [], "refusal": None, "annotations": []}, {"content": ""}),
        ({"content": None, "refusal": "No"}, {"content": "No"}),
        ({"content": [{"type": "refusal", "refusal": "No"}]}, {"content": "No"}),
        ({"content": "Yes", "reasoning": "Hm", "parsed": {"a": 1}}, {"content": "Yes", "reasoning_content": "Hm"}),
    ],
    ids=str,
)
def test_an_answer_may_be_sent_back_as_it_came(sent, seen):
    [message] = Request(messages=[{"role": "assistant"} | sent]).messages
    assert message.model_dump(exclude_none=True) == {"role": "assistant"} | seen


@pytest.mark.parametrize(
    ("max_tokens", "prompt", "pool", "limit"),
    [(None, 10, 9999, 256), (None, 10, 64, 55), (55, 10, 64, 55), (5000, 990, 9999, 10), (5, 1000, 1000, 1)],
)
def test_output_ends_with_the_context_and_by_default_with_the_pool(max_tokens, prompt, pool, limit):
    assert output_limit(Request(prompt="x", max_tokens=max_tokens), prompt, 1000, pool) == limit
