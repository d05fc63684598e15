import pytest
import torch
from scipy.stats import chisquare
from transformers import MinPLogitsWarper, TemperatureLogitsWarper, TopKLogitsWarper, TopPLogitsWarper

from tests.cuda.machines import GPU, pretend
from xgpt.stages.backends import sampler
from xgpt.stages.backends.staging import PlainStaging
from xgpt.transport.stage_messages import Sampling

LOGITS = 2 * torch.randn(1, 1500, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=["cpu", "gpu"])
def sample(request):
    def run(logits, rows, first=0):
        with pretend():
            staging = PlainStaging(GPU if request.param == "gpu" else torch.device("cpu"))
            choices = sampler.sample(staging.upload(logits.numpy()), rows, first, staging.upload).cpu().numpy()
        return sampler.read_choices(choices, rows if len(choices) > 1 else [])

    return run


def row(index=0, **values):
    return Sampling(**{"row": index, "temperature": 1, "top_p": 1, "top_k": 0, "draw": 5, "logprobs": None} | values)


@pytest.mark.parametrize(
    ("temperature", "top_k", "top_p", "min_p"),
    [
        *[(1.0, 0, 1, 0), (0.5, 5, 1, 0), (0.7, 0, 0.6, 0), (1.3, 20, 0.8, 0), (5.0, 0, 0.9, 0), (5.0, 700, 1, 0)],
        *[(1.0, 2**31, 1, 0), (1.5, 0, 1, 0.2), (1.2, 300, 0.7, 0.1)],
    ],
)
def test_draws_give_the_distribution_of_transformers(sample, temperature, top_k, top_p, min_p):
    scores, draws = TemperatureLogitsWarper(temperature)(None, LOGITS), 4000
    scores = TopKLogitsWarper(top_k)(None, scores) if top_k else scores
    expected = MinPLogitsWarper(min_p)(None, TopPLogitsWarper(top_p)(None, scores)).softmax(1)[0]
    rows = [row(i, temperature=temperature, top_k=top_k, top_p=top_p, min_p=min_p, draw=i) for i in range(draws)]
    counts = torch.tensor(sample(LOGITS.repeat(draws, 1), rows)[0]).bincount(minlength=1500)
    bands = (expected[order := expected.argsort()].cumsum(0) * 20).long().clamp(max=19)  # of about equal probability
    seen, expected_counts = (bands.bincount(weights[order].double()) for weights in (counts, draws * expected))
    assert (
        chisquare(
            seen[expected_counts > 0], expected_counts[expected_counts > 0] * draws / expected_counts.sum()
        ).pvalue
        > 1e-3
    )
    assert not counts[expected == 0].any()


@pytest.mark.parametrize(
    "values", [{"temperature": 1e-4}, {"temperature": 1e-300}, {"top_k": 1, "temperature": 1e300}, {"top_p": 1e-9}]
)
@pytest.mark.parametrize("draw", [0, 2**64 - 1])
def test_extreme_options_are_greedy(sample, values, draw):
    assert sample(LOGITS, [row(draw=draw, **values)])[0] == [LOGITS.argmax()]


def test_a_row_is_not_changed_by_the_others(sample):
    rows = [row(0, top_p=0.5), row(2, temperature=9, top_p=0.99), row(3, logprobs=2), row(4, top_k=3, logprobs=0)]
    tokens, reports = sample(LOGITS.repeat(5, 1), rows)
    assert tokens == [sample(LOGITS, rows, first)[0][0] for first in range(5)]
    logprobs = LOGITS[0].log_softmax(0)
    assert [(report.row, report.chosen) for report in reports] == [(i, logprobs[tokens[i]]) for i in (3, 4)]
    assert [[token for token, _ in report.top] for report in reports] == [logprobs.topk(2).indices.tolist(), []]


def test_a_row_that_is_not_finite_is_marked_and_harms_no_other(sample):
    logits = LOGITS.repeat(3, 1)
    logits[0, 700], logits[1, 3] = torch.nan, torch.inf
    assert sample(logits, [row(0, logprobs=1), row(1, top_k=4)]) == ([-1, -1, LOGITS.argmax()], [])


@pytest.mark.parametrize("top_p", [1, 0.9])
def test_rounding_errors_in_the_logits_hardly_ever_change_a_token(sample, top_p):
    logits, rows = LOGITS.repeat(500, 4), [row(i, draw=i, top_p=top_p) for i in range(500)]
    noise = 3e-3 * torch.randn(logits.shape, generator=torch.Generator().manual_seed(1))
    assert sum(a != b for a, b in zip(sample(logits, rows)[0], sample(logits + noise, rows)[0], strict=True)) <= 5


def test_penalties_change_the_choice_and_not_the_report(sample):
    (first, second, third), logprobs = LOGITS[0].topk(3).indices.tolist(), LOGITS[0].log_softmax(0)
    rows = [
        row(0, temperature=0, seen=[(first, 1), (second, 2)], frequency_penalty=9, logprobs=1),
        row(2, given=7, logprobs=0),
    ]
    tokens, reports = sample(LOGITS.repeat(3, 1), rows)
    assert tokens == [third, first, 7]
    assert [(report.chosen, report.top) for report in reports] == [
        (logprobs[third], [(first, logprobs[first])]),
        (logprobs[7], []),
    ]


def test_a_mask_gives_the_distribution_of_the_allowed_tokens_and_overrides_a_ban(sample):
    allowed = [31, 40, 1499, *LOGITS[0].topk(2).indices.tolist()]
    mask = sum(1 << token for token in allowed).to_bytes(188, "little")
    rows = [row(index, temperature=3, draw=7 * index, mask=mask) for index in range(3000)]
    counts = torch.tensor(sample(LOGITS.expand(len(rows), -1), rows)[0]).bincount(minlength=1500)[allowed]
    expected = (LOGITS[0, allowed].double() / 3).softmax(0) * len(rows)
    assert counts.sum() == len(rows) and chisquare(counts, expected).pvalue > 0.001
    only_31 = (1 << 31).to_bytes(188, "little")
    rows = [row(0, temperature=0, mask=mask, banned=allowed[3:4]), row(1, mask=only_31, banned=[31])]
    assert sample(LOGITS.expand(2, -1), rows)[0] == [allowed[4], 31]
