"""Turns settings into a planning problem, in the same way for real devices and for a simulated cluster."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

from xgpt.checkpoints.checkpoint import Checkpoint, open_checkpoint
from xgpt.checkpoints.locate import locate
from xgpt.checkpoints.tokenizer import read_tokenizer
from xgpt.core.bounds import FLAGS, Bounds
from xgpt.core.chat.messages import ChatMessage
from xgpt.core.errors import InvalidRequest
from xgpt.core.layout import check_degree
from xgpt.core.memory import Memory
from xgpt.core.schedule import CONTROLS, Schedule, check_policy
from xgpt.core.settings import Settings
from xgpt.files.stored import read_stored
from xgpt.planning.costs.model import Costs
from xgpt.planning.search.limits import NO_LIMITS
from xgpt.planning.search.planner import Candidate, Plan, plan, simulate_schedule
from xgpt.planning.search.problem import Problem
from xgpt.planning.search.shapes import pinned_controls
from xgpt.planning.workloads.acceptance import Acceptance, AcceptanceRate, measure_lookup, unmeasured_draft_rate
from xgpt.planning.workloads.columns import ColumnFlags
from xgpt.planning.workloads.reading import read_workload, workload_file
from xgpt.planning.workloads.texts import Turns
from xgpt.planning.workloads.workload import Workload
from xgpt.serving.deployment.draft import open_draft
from xgpt.serving.tokenization.chat_template import read_chat_template
from xgpt.serving.tokenization.vocabulary import Vocabulary

log = logging.getLogger(__name__)

DEFAULT_WORKLOAD = "C1"  # the paper's task that is planned for without --workload


def open_model(settings: Settings, *, weights: bool) -> Checkpoint:
    """Opens the settings' model, and downloads it first if it is a hub id."""
    # A workload file may hold text, which only the tokenizer can measure. And a draft's tokenizer is compared with it.
    needs_tokenizer = bool(settings.draft or (settings.workload and workload_file(settings.workload)))
    path = locate(settings.model, weights=weights, tokenizer=needs_tokenizer, revision=settings.revision)
    return with_max_length(open_checkpoint(path), settings.max_model_len)


def with_max_length(checkpoint: Checkpoint, tokens: int | None) -> Checkpoint:
    """Applies --max-model-len."""
    if tokens is None:
        return checkpoint
    if tokens > checkpoint.spec.context:
        raise InvalidRequest(f"--max-model-len {tokens} is more than the model's context, {checkpoint.spec.context}")
    return replace(checkpoint, spec=checkpoint.spec.shortened(tokens))


class Target(ABC):
    """Holds what a plan is made for: a model, its devices, a workload and the latency bounds.

    The constructor checks all that can be checked quickly, so that a mistake shows before any slow work.
    """

    memory: Memory
    headroom: float  # a plan must meet the bounds even if the devices are slower by this factor
    limits = NO_LIMITS
    needed: int | None = None  # the number of devices that the rate needs; set when a cluster is planned for

    def __init__(self, settings: Settings, checkpoint: Checkpoint, *, weights: bool = False) -> None:
        self.settings = settings
        self.checkpoint = checkpoint
        self.draft = open_draft(settings, checkpoint, weights=weights)
        self._check_pins()
        self._chat_template = read_chat_template(settings.chat_template) if settings.chat_template else None
        self.schedule = read_stored(Schedule, settings.schedule) if settings.schedule else None
        if self.schedule:
            self.schedule.check_model(checkpoint.spec)
            if settings.draft_tokens is not None:  # the only pin that may change a stored schedule
                pinned = {"draft_tokens": settings.draft_tokens, "priced_drafts": False}
                self.schedule = self.schedule.model_copy(update=pinned)
            elif self.draft and not self.schedule.draft_tokens:
                log.warning("%s has no draft tokens, so the draft is unused; give --draft-tokens", settings.schedule)
        rate = settings.rate or ("trace" if settings.replay else None)
        flags = ColumnFlags(settings.input_column, settings.output_column, settings.time_column, needs_times=bool(rate))
        self.workload = read_workload(settings.workload or DEFAULT_WORKLOAD, flags, self._tokenize)
        if (settings.replay or rate == "trace") and not self.workload.rate_rps:
            flag = "--replay" if settings.replay else "--rate trace"
            raise InvalidRequest(f"{flag} needs a --workload with arrival times; name them with --time-column")
        rate_rps = self.workload.rate_rps if rate == "trace" else rate
        self.bounds = Bounds(settings.latency, settings.ttft, settings.tpot, settings.sla, rate_rps)

    def _check_pins(self) -> None:
        """Checks the schedule variables that the user has pinned, such as --tp and --policy, against the model."""
        spec = self.checkpoint.spec
        pins = self.settings.pins
        check_degree(spec, pins.degree or 1)
        if pins.policy:
            check_policy(pins.policy, spec)
            for name in pinned_controls(pins):
                if name not in CONTROLS[pins.policy]:
                    log.warning("the policy %s has no --%s, which is ignored", pins.policy, name.replace("_", "-"))

    @cached_property
    def vocabulary(self) -> Vocabulary | None:
        """Returns the model's tokenizer, or None if it has none."""
        files = read_tokenizer(self.checkpoint)
        if self._chat_template:
            if not files:
                raise InvalidRequest(f"--chat-template needs a tokenizer, and {self.checkpoint.path} has none")
            files = files.model_copy(update={"chat_template": self._chat_template})
        return Vocabulary(files) if files else None

    def _tokenize(self, text: str | Turns, is_prompt: bool) -> list[int]:
        """Returns the tokens of a trace's text. This is the `Tokenize` with which workloads are read."""
        vocabulary = self.vocabulary
        if not vocabulary:
            raise InvalidRequest("this is text, and the model has no tokenizer to measure it with; give token counts")
        if isinstance(text, str):
            return vocabulary.encode(text, add_special_tokens=is_prompt)
        if not vocabulary.has_template:
            return self._tokenize("\n".join(turn["content"] for turn in text), is_prompt)
        prompt = vocabulary.render([ChatMessage.parse(turn) for turn in text])
        return vocabulary.encode_chat(prompt)

    @property
    @abstractmethod
    def max_request_tokens(self) -> int:
        """Returns the maximum number of tokens in a request, in the layout that allows the longest."""

    @abstractmethod
    def basis(self, workers: int) -> str:
        """Returns a phrase for reports that names the devices and says where their costs come from."""

    @abstractmethod
    def costs(self) -> Mapping[int, Mapping[int, Costs]]:
        """Returns the costs for each number of workers that a plan may use, by tensor-parallel degree."""

    @abstractmethod
    def device_names(self, workers: int) -> list[str]:
        """Returns the name of each worker's device, for reports."""

    @cached_property
    def acceptance(self) -> Acceptance:
        """The proposers' rates: measured if the workload has prompts and answers, and else given or assumed."""
        if self.settings.draft_tokens == 0:
            return Acceptance()
        texts = self.workload.texts
        acceptance = Acceptance(lookup=measure_lookup(texts)) if texts else Acceptance()
        if not self.draft:
            return acceptance
        given = self.settings.draft_acceptance
        measured = self._measured_draft_rate() if texts and given is None else None
        return acceptance._replace(draft=measured or unmeasured_draft_rate(given))

    def _measured_draft_rate(self) -> AcceptanceRate | None:
        """Returns the draft model's rate on the workload's texts, or None if it cannot be run here."""
        return None

    def fitted(self, workload: Workload, pool_tokens: int) -> Workload:
        """Returns the workload cut to the model's context and the KV pool. With a rate, it is also made endless."""
        fitted = workload.fitted(self.checkpoint.spec, pool_tokens).for_memory(self.memory)
        return replace(fitted, endless=True, replayed=self.settings.replay) if self.bounds.rate_rps else fitted

    def problem(self, workload: Workload | None = None) -> Problem:
        """Returns the planning problem for `workload`, or by default for the settings' workload."""
        if not (workload or self.settings.workload):
            log.info("planning for the workload %s; --workload describes your own", self.workload.name)
        fitted = self.fitted(workload or self.workload, self.max_request_tokens)
        if fitted.cut:
            context = self.checkpoint.spec.context
            limit = (
                f"model's context, {context}"
                if context <= self.max_request_tokens
                else f"KV pool, {self.max_request_tokens}"
            )
            share = f"{fitted.cut} of {len(fitted.inputs)}"
            log.warning(
                "%s requests of workload %s are too long, and are cut to the %s tokens", share, fitted.name, limit
            )
        return self._problem_with(self.costs(), fitted, self.acceptance)

    def _problem_with(
        self, costs: Mapping[int, Mapping[int, Costs]], workload: Workload, acceptance: Acceptance
    ) -> Problem:
        pins = self.settings.pins
        return Problem(self.memory, costs, workload, pins, self.bounds, self.headroom, None, acceptance, self.limits)

    def plan(self, workload: Workload | None = None, *, exhaustive: bool = False) -> Plan:
        """Searches for the best schedule. If --schedule gives one, that schedule is only simulated."""
        if not self.schedule:
            return plan(self.problem(workload), exhaustive=exhaustive)
        simulated = simulate_schedule(self.problem(workload), self.schedule)
        self._warn_of_missed_bounds(simulated.best)
        return simulated

    def _warn_of_missed_bounds(self, simulated: Candidate) -> None:
        for name, flag in FLAGS.items():
            delay_s, when = simulated.worst_delay(name)
            if delay_s > getattr(self.bounds, name):
                log.warning("the schedule's predicted %s%s, %.3g s, is over the bound", flag, when, delay_s)
        capacity_rps = simulated.sure_capacity_rps
        if capacity_rps < (self.bounds.rate_rps or 0) and not self.settings.replay:
            when = " if no proposal is accepted" if capacity_rps < simulated.predicted.capacity_rps else ""
            log.warning("the schedule carries only %.3g requests/s%s: its queue grows without end", capacity_rps, when)
