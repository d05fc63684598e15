"""Runs vLLM's CPU build as a peer."""

from itertools import count

from driver import Finished, serve
from vllm import LLM, SamplingParams
from vllm.sampling_params import RequestOutputKind


class VLLMEngine:
    """Steps vLLM's engine directly. `threads` is unused, because vLLM reads its threads from the environment."""

    def __init__(
        self, model: str, threads: int, dtype: str, eager: bool, context: int = 1024, cache: bool = False
    ) -> None:
        self._llm = LLM(
            model,
            dtype=dtype,
            enforce_eager=eager,
            max_model_len=context,
            max_num_seqs=256,
            enable_prefix_caching=cache,  # only for jobs that never repeat
            skip_tokenizer_init=True,
        )
        self._request_ids: dict[str, int] = {}  # for the open requests, by their id in vLLM
        self._vllm_ids = map(str, count())  # unlike request ids, these do not repeat from job to job

    def add(self, request_id: int, prompt: list[int], output_tokens: int) -> None:
        options = SamplingParams(
            temperature=0,
            max_tokens=output_tokens,
            ignore_eos=True,
            detokenize=False,
            output_kind=RequestOutputKind.FINAL_ONLY,
        )
        vllm_id = next(self._vllm_ids)
        self._request_ids[vllm_id] = request_id
        self._llm.llm_engine.add_request(vllm_id, {"prompt_token_ids": prompt}, options)

    def step(self) -> Finished:
        finished = []
        for result in self._llm.llm_engine.step():
            if result.finished:
                request_id = self._request_ids.pop(result.request_id)
                finished.append((request_id, list(result.outputs[0].token_ids)))
        return finished

    def clear(self) -> None:
        self._llm.llm_engine.abort_request(list(self._request_ids))
        self._request_ids.clear()


if __name__ == "__main__":
    serve(VLLMEngine)
