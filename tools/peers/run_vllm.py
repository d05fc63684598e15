"""vLLM's CPU build."""

from itertools import count

from driver import Finished, serve
from vllm import LLM, SamplingParams
from vllm.sampling_params import RequestOutputKind


class VLLM:
    def __init__(self, model: str, threads: int, dtype: str, eager: bool) -> None:
        """Its threads are set in the environment. A prefix cache would remember the job's earlier runs."""
        self._llm = LLM(
            model,
            dtype=dtype,
            enforce_eager=eager,
            max_model_len=1024,
            max_num_seqs=256,
            enable_prefix_caching=False,
            skip_tokenizer_init=True,
        )
        self._open, self._ids = dict[str, int](), map(str, count())

    def add(self, number: int, prompt: list[int], output: int) -> None:
        whole = RequestOutputKind.FINAL_ONLY
        options = SamplingParams(temperature=0, max_tokens=output, ignore_eos=True, detokenize=False, output_kind=whole)
        self._open[name := next(self._ids)] = number
        self._llm.llm_engine.add_request(name, {"prompt_token_ids": prompt}, options)

    def step(self) -> Finished:
        ended = (one for one in self._llm.llm_engine.step() if one.finished)
        return [(self._open.pop(one.request_id), list(one.outputs[0].token_ids)) for one in ended]

    def clear(self) -> None:
        self._llm.llm_engine.abort_request(list(self._open))
        self._open.clear()


if __name__ == "__main__":
    serve(VLLM)
