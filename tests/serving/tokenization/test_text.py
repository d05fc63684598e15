import pytest
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer, decoders, models
from transformers import PreTrainedTokenizerFast

from tests.support import BOS, EOS, TEMPLATE, byte_tokenizer, tiny_spec
from xgpt import InvalidRequest
from xgpt.checkpoints.tokenizer import TokenizerFiles
from xgpt.core.request import Request
from xgpt.serving.tokenization.detokenizer import Detokenizer
from xgpt.serving.tokenization.prompts import Vocabulary, output_limit, prompt_tokens

HELLO = [{"role": "user", "content": "Hé <b> {{ 1 + 1 }}"}, {"role": "assistant", "content": "Yes"}]


def vocabulary(tokenizer=None, template=TEMPLATE):
    text = (tokenizer or byte_tokenizer()).to_str()
    return Vocabulary(TokenizerFiles(tokenizer=text, chat_template=template, special_tokens={"bos_token": "<s>"}))


BYTES = vocabulary()


def stream(decode, tokens, stops=(), prompt=()):
    detokenizer, chunks = Detokenizer(decode, list(prompt), stops), []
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


def test_sentencepiece_spaces_and_byte_tokens_survive():
    pieces = ["▁Hello", "▁world", "<0xC3>", "<0xA9>", "▁", "<s>"]
    tokenizer = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, [], byte_fallback=True))
    tokenizer.add_special_tokens(["<s>"])
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
    tokenizer.decoder = decoders.Sequence(steps)
    decode = vocabulary(tokenizer).decode
    assert "".join(stream(decode, [1, 5, 1, 2, 3, 2, 3, 4, 0], prompt=[0])) == " world worldéé  Hello"
    assert "".join(stream(decode, [4, 4, 0], prompt=[5])) == decode([4, 4, 0])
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
    ("max_tokens", "prompt", "pool", "limit"),
    [(None, 10, 9999, 256), (None, 10, 64, 55), (55, 10, 64, 55), (5000, 990, 9999, 10), (5, 1000, 1000, 1)],
)
def test_output_ends_with_the_context_and_by_default_with_the_pool(max_tokens, prompt, pool, limit):
    assert output_limit(Request(prompt="x", max_tokens=max_tokens), prompt, 1000, pool) == limit
