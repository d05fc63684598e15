"""CUDA graphs on a pretend GPU, where a graph is a record of torch's operations, replayed on the same buffers."""

import pytest
import torch

from tests.cuda.machines import GPU, pretend
from tests.cuda.recording import NotCapturable
from tests.families import FAMILIES, random_model
from tests.support import make_schedule, random_prompt, slow, tiny_spec
from xgpt.batching.batcher import Batcher
from xgpt.batching.steps import Compaction
from xgpt.checkpoints.checkpoint import open_checkpoint
from xgpt.checkpoints.holding import held_spec
from xgpt.core import gpu_memory
from xgpt.core.gpu_memory import MAX_GRAPH_TOKENS, GPUMemory
from xgpt.core.layout import PageGroups
from xgpt.core.memory import Memory, Pool
from xgpt.core.settings import Settings
from xgpt.core.tensors import whole
from xgpt.cuda.graphs import GraphPool
from xgpt.stages.backends.gpu.startup import checked_backend
from xgpt.stages.backends.interface import ModelSizes
from xgpt.stages.model.capture import capture_graphs
from xgpt.stages.model.graphs import StepGraphs
from xgpt.stages.model.proposals import verifying
from xgpt.stages.model.random_weights import random_weights
from xgpt.stages.model.runner import StageRunner
from xgpt.stages.model.weights import checkpoint_weights
from xgpt.transport.collectives import Group
from xgpt.transport.stage_messages import Compact, Forward, Sampling

SPANS = 6  # pages of each page group
QUICK = ("llama", "gemma3_text", "qwen2_moe", "ministral3", "t5")


def runner_of(spec, weights=None, dtype="float32"):
    backend, findings = checked_backend(GPU, dtype, ModelSizes.of(spec))
    assert not [finding for finding in findings if finding.state == "failed"]
    groups = PageGroups.of(spec)
    pool = Pool(SPANS * len(groups), 256, SPANS, groups=groups)
    return StageRunner(spec, backend, weights or random_weights(spec, dtype), whole(spec), pool, Group())


def step_of(runner, phase, starts, chunks, spans, **fields):
    """Returns a step that reports the log-probability of every row's token."""
    groups = len(runner.page_groups)
    outputs = list(range(len(chunks)))
    return Forward(
        step=0,
        phase=phase,
        starts=starts,
        counts=list(map(len, chunks)),
        tables=[[span * groups + group for span in own for group in range(groups)] for own in spans],
        tokens=[token for chunk in chunks for token in chunk],
        outputs=outputs,
        sampling=[Sampling(row=row, temperature=0, top_p=1, top_k=0, draw=0, logprobs=0) for row in outputs],
        **fields,
    )


def run(runner, step):
    done = runner.forward(step)[0]()
    return done.tokens, [entry.chosen for entry in done.logprobs]


@pytest.mark.parametrize(
    ("family", "quantization"),
    [
        *((family, None) if family in QUICK else slow(family, None) for family in FAMILIES),
        slow("qwen3", "int4"),
        slow("qwen2_moe", "int8"),
    ],
)
def test_a_replay_with_other_inputs_equals_eager_running(tmp_path, family, quantization):
    random_model(family).save_pretrained(tmp_path)
    checkpoint = open_checkpoint(tmp_path)
    spec = held_spec(checkpoint.spec, Settings(model="", quantization=quantization))
    lengths, spans = [254 if spec.context > 300 else 50, 3, 40], [[4, 1], [0], [5]]
    prompts = [random_prompt(length, length) for length in lengths]
    sources = {"sources": lengths} if spec.encoder_layers else {}
    with pretend(flash=False, graph_sizes=(8,)) as machine:
        runner = runner_of(spec, checkpoint_weights(checkpoint))
        assert capture_graphs(runner, GraphPool()).state == "right"
        runner.forward(step_of(runner, "encode", [0] * 3, prompts, spans))
        decode = step_of(runner, "decode", lengths, [[5], [6], [7]], spans, **sources)
        later = step_of(
            runner,
            "decode",
            [lengths[0] + 1, 4],
            [[8], [9]],
            spans[:2],
            proposals=[[1, 2, 3], []],
            **{name: value[:2] for name, value in sources.items()},
        )
        later = verifying(later.model_copy(update={"sampling": []}))
        machine.calls.clear()
        replayed = [run(runner, step) for step in (decode, later)]
        assert (machine.calls.count("replay"), "attend_rows" in machine.calls) == (2, False)
        runner.graphs = None
        for step, (tokens, logprobs) in zip((decode, later), replayed, strict=True):
            assert run(runner, step) == (tokens, pytest.approx(logprobs, abs=1e-4))


def test_a_graph_with_tritons_own_attention_touches_only_its_rows_and_the_padding_page():
    with pretend(flash=False, graph_sizes=(4,)) as machine:
        runner = runner_of(tiny_spec(num_hidden_layers=1))
        machine.interprets_attention = True
        assert capture_graphs(runner, GraphPool()).state == "right"
        runner.pool.pages.fill_(1)
        run(runner, step_of(runner, "decode", [7], [[5]], [[2]]))
        changed = (runner.pool.rows != 1).cpu().any(5).any(3).any(2).any(1).nonzero().tolist()
    assert changed == [[2, 7], [SPANS, 0]]


def test_graphs_survive_a_compaction_and_a_result_survives_the_next_step():
    with pretend(flash=False):
        runner = runner_of(tiny_spec())
        capture_graphs(runner, GraphPool())
        runner.forward(step_of(runner, "encode", [0], [random_prompt(40)], [[5]]))
        before, hidden = runner.forward(step_of(runner, "decode", [40], [[3]], [[5]]))
        kept = hidden.cpu()
        runner.compact(Compact(step=0, moves=[(5, 0)], extent=1))
        run(runner, step_of(runner, "decode", [0], [[9]], [[5]]))
        assert torch.equal(hidden.cpu(), kept)
        done = before()
        assert run(runner, step_of(runner, "decode", [40], [[3]], [[0]])) == (done.tokens, [done.logprobs[0].chosen])


def test_a_token_passes_to_the_next_step_without_the_host():
    with pretend(flash=False) as machine:
        runner = runner_of(tiny_spec())
        capture_graphs(runner, GraphPool())
        first = step_of(runner, "decode", [0, 0], [[3], [4]], [[0], [1]])
        tokens, _ = run(runner, first)
        expected = run(runner, step_of(runner, "decode", [1], [tokens[1:]], [[1]]))
        machine.waits.clear()
        runner.forward(first)
        pending, _ = runner.forward(step_of(runner, "decode", [1], [[0]], [[1]], fed=[(0, 1)]))
        assert machine.waits == []
        done = pending()
    assert (done.tokens, [done.logprobs[0].chosen]) == expected


def test_the_hosts_calls_for_a_step_do_not_grow_with_the_layers():
    counts = []
    for layers in (1, 6):
        with pretend(flash=False, graph_sizes=(2,)) as machine:
            runner = runner_of(tiny_spec(num_hidden_layers=layers))
            capture_graphs(runner, GraphPool())
            machine.calls.clear()
            runner.forward(step_of(runner, "decode", [0], [[3]], [[0]]))
            counts.append(len(machine.calls))
    assert counts[0] == counts[1]


@pytest.mark.parametrize(("broken", "cause"), [("capture", "NotCapturable"), ("replay", "is off by")])
def test_a_runner_whose_graphs_fail_runs_eagerly(broken, cause):
    with pretend(flash=False, broken=broken, graph_sizes=(1, 2)) as machine:
        runner = runner_of(tiny_spec())
        finding = capture_graphs(runner, GraphPool())
        assert finding.state == "failed" and cause in finding.detail
        machine.calls.clear()
        assert min(run(runner, step_of(runner, "decode", [0], [[3]], [[0]]))[0]) >= 0
        assert "replay" not in machine.calls


@pytest.mark.parametrize(
    "work",
    [
        lambda x: x.sum().item(),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x + 1 if x[0] > 0 else x,
        lambda x: x[x > 0],
        lambda x: x.nonzero(),
        lambda x: x.unique(),
        lambda x: x + torch.ones(3).to(GPU),
        lambda x: torch.cuda.synchronize(),
    ],
)
def test_the_record_refuses_what_a_real_capture_would(work):
    with pretend(flash=False):
        x = torch.ones(3, device=GPU)
        with pytest.raises(NotCapturable):
            GraphPool().capture(lambda: work(x))


def test_the_record_keeps_python_values_and_reads_its_buffers_anew():
    with pretend(flash=False):
        x, y, factors = torch.ones(3, device=GPU), torch.zeros(3, device=GPU), [2]
        replay = GraphPool().capture(lambda: y.copy_(x * factors[0]))
        x.fill_(5)
        factors[0] = 3
        replay()
        assert y.tolist() == [10] * 3


def test_the_memory_formula_has_room_for_the_graphs_buffers_and_the_padding_page():
    spec = tiny_spec(num_hidden_layers=1)
    memory = GPUMemory(spec, "float32", 256, 2**32, free_bytes=2**32)
    with pretend(flash=False, graph_sizes=(MAX_GRAPH_TOKENS,)):
        runner = runner_of(spec)
        graphs = StepGraphs(spec, runner.backend, *runner.plan(step_of(runner, "decode", [0], [[3]], [[0]])))
        [attention] = graphs._buffers
        held = (graphs._input, graphs._output, attention._layout, attention._rotary, runner.pool.pages[SPANS:])
        assert len(runner.pool.pages) == SPANS + 1
        assert (
            sum(tensor.nbytes for tensor in held)
            < memory.graph_bytes(whole(spec)) - gpu_memory._GRAPH_LAYER_BYTES - gpu_memory._GRAPH_WORKSPACE_BYTES
        )


@pytest.mark.parametrize("kind", [Memory, GPUMemory])
def test_only_a_pool_that_can_give_memory_back_is_compacted(kind):
    memory = kind(tiny_spec(), "float16", 32, 2**32, 2**22, **{"free_bytes": 1} if kind is GPUMemory else {})
    schedule = make_schedule()
    batcher = Batcher(schedule, memory.pool(schedule))
    sequence = batcher.add(1000)
    [step] = batcher.poll(0)
    batcher.complete(step.id)
    batcher.remove(sequence)
    issued = batcher.poll(1) + batcher.poll(10)
    assert any(isinstance(work, Compaction) for work in issued) == (kind is Memory)
