"""`xgpt run`: plans for a file of prompts, and runs it."""

import argparse
import logging
import math
import sys
from array import array
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import islice
from pathlib import Path
from typing import Any

import uvloop

from xgpt.cli.commands import input_files
from xgpt.cli.flags import settings_from
from xgpt.cli.jobs.job import Job
from xgpt.cli.jobs.prompts import PromptFile, PromptLine, digest
from xgpt.cli.jobs.results import ResultWriter, ResumeInfo, open_results, receipt_path
from xgpt.cli.jobs.survey import SAMPLE_LINES, survey, with_answers_like
from xgpt.cli.tables import print_table
from xgpt.core.errors import Error, InvalidRequest, NoSchedule, reworded
from xgpt.core.request import Request
from xgpt.core.settings import Settings
from xgpt.core.stats import summarize
from xgpt.core.units import figure
from xgpt.files.stored import check_outputs, write_json
from xgpt.files.text import TextFile, open_text
from xgpt.planning.search.planner import Plan
from xgpt.planning.workloads.workload import Workload
from xgpt.report.speculation import describe_acceptance
from xgpt.serving.deployment.local import Deployment
from xgpt.serving.engine.opening import open_deployment
from xgpt.serving.host.terminal import progress_bar
from xgpt.serving.http.api_server import served_model

log = logging.getLogger(__name__)


def _digests(prompts: PromptFile, results: ResultWriter, receipt: ResumeInfo | None, model: str) -> Sequence[int]:
    """Returns the digest of every line.

    When resuming, it checks that the lines which have results are the ones that were run. Later lines may have changed.
    """
    digests = array("L")
    done = len(results.ids)
    if receipt and receipt.model != model:
        raise InvalidRequest(f"cannot resume: {results.path} was begun with the model {receipt.model}, not {model}")
    for index, line in enumerate(prompts):
        digests.append(line.digest)
        if index < done and index not in results.failed:
            known = receipt.requests[8 * index : 8 * index + 8] if receipt else ""
            if digest(line.id) != results.ids[index] or known not in ("", f"{line.digest:08x}"):
                raise InvalidRequest(
                    f"cannot resume: {line.where} of the input is not the request of result {index} in {results.path}"
                )
    if len(digests) < done:
        raise InvalidRequest(f"cannot resume: {results.path} has {done} results for {len(digests)} requests")
    return digests


def _report(stats: dict[str, Any], plan: Plan, bound_s: float, mean_output: float) -> None:
    """Prints the measured figures beside the predicted ones."""
    predicted = plan.best.predicted
    rows = [
        ("requests/s", figure(predicted.throughput_rps), figure(stats["throughput_rps"])),
        ("output tokens/s", figure(predicted.output_tokens_per_s), figure(stats["output_tokens_per_s"])),
        ("latency p50, s", figure(predicted.latency_p50_s), figure(stats["latency_p50_s"])),
        ("latency p99, s", figure(predicted.latency_s), figure(stats["latency_p99_s"])),
        ("tokens an answer", figure(float(plan.problem.workload.outputs.mean())), figure(mean_output)),
    ]
    if predicted.cache_hit_rate or stats["cache_hit_rate"]:
        rows.append(("prefix cache's hit rate", f"{predicted.cache_hit_rate:.1%}", f"{stats['cache_hit_rate']:.1%}"))
    if stats["proposed_tokens"]:
        rows.append(("proposals accepted", "", f"{stats['accepted_tokens']} of {stats['proposed_tokens']}"))
    if math.isfinite(bound_s):
        rows.append((f"within {bound_s:g} s", "", f"{stats['within_bound']:.1%}"))
    title = f"{stats['completed']} completed, {stats['failed']} failed"
    print_table(rows, (title, "predicted", "measured"), sys.stderr)
    if plan.plain_rps:
        log.info("for the prediction, %s", describe_acceptance(plan))
    elif stats["accepted_tokens"]:
        log.info("the prediction leaves speculation out; to include it, give a --workload with prompts and answers")


def _check_files(flags: argparse.Namespace, settings: Settings) -> None:
    """Refuses outputs that would overwrite an input or each other."""
    source = Path("/dev/stdin") if str(flags.input) == "-" else flags.input
    receipt = receipt_path(flags.output) if flags.output and flags.output.name else None
    inputs = [source, *input_files(flags, settings)]
    check_outputs([flags.output, flags.stats], [*inputs, receipt])
    check_outputs([receipt if receipt and receipt.exists() else None], inputs)
    with suppress(OSError):
        if not flags.output and source.is_file() and source.samefile("/dev/stdout"):
            raise InvalidRequest(f"standard output leads to the input, {flags.input}")


def _prompts_in(file: TextFile, deployment: Deployment) -> PromptFile:
    """Returns the file's requests. It warns if they are bare texts for a model that expects a conversation."""
    as_chat = deployment.settings.chat
    prompts = PromptFile(file, as_chat=as_chat, model=served_model(deployment))
    vocabulary = deployment.vocabulary
    if prompts.is_batch:  # each line says by its url whether it is a chat
        return prompts
    if not (vocabulary and vocabulary.has_template):
        if as_chat:
            raise InvalidRequest(f"--chat: {deployment.checkpoint.path} has no chat template")
        return prompts
    for line in islice(prompts, SAMPLE_LINES):
        text = line.request.prompt if isinstance(line.request, Request) else None
        # A text with special tokens has been through a template already.
        if isinstance(text, str) and not any(special in text for special in vocabulary.special_texts.values()):
            log.warning("this is a chat model, and %s is a bare text to continue; --chat asks it instead", line.where)
            break
    return prompts


def _plan(deployment: Deployment, lines: Iterable[PromptLine]) -> Plan:
    is_given = deployment.settings.workload
    workload: Workload | None = None  # stands for the given one
    if not (is_given and deployment.bounds.rate_rps):
        workload = survey(lines, deployment)
        if is_given:
            workload = None if workload.endless else with_answers_like(workload, deployment.workload)
    try:
        return deployment.plan(workload)
    except NoSchedule as error:
        if is_given:
            raise
        raise reworded(error, f"{error}, if answers run to their max_tokens") from None


def run(flags: argparse.Namespace) -> int:
    """Runs the command, and returns its exit status: 1 if any line failed."""
    settings = settings_from(flags)
    _check_files(flags, settings)
    with open_text(flags.input, flags.encoding) as file, open_results(flags.output) as results:
        receipt = results.recover() if flags.resume else None
        deployment = open_deployment(settings, weights=True)
        prompts = _prompts_in(file, deployment)
        model = deployment.checkpoint.path.name
        if settings.quantization:
            model += f" with --quantization {settings.quantization}"
        digests = _digests(prompts, results, receipt, model)
        done = len(results.ids)
        if not digests:
            raise InvalidRequest(f"{flags.input} holds no prompts")
        if done:
            log.info("%d of %d results are already there, %d of them errors", done, len(digests), len(results.failed))
        plan = _plan(deployment, islice(prompts, done, None)) if done < len(digests) else None
        results.begin(model, digests)  # only now, so that a refusal leaves an earlier result as it was
        # Results in a terminal, or in a pipe that may end in one, would garble a progress bar.
        with progress_bar("running", shown=results.is_file) as progress:
            lines = islice(prompts, done, len(digests))
            job = Job(lines, results, lambda answered: progress(answered / len(digests)), is_batch=prompts.is_batch)
            try:
                if plan:
                    uvloop.run(job.run(deployment, plan))
            except BaseException:
                if flags.output and results.is_file and job.written:
                    log.info("%d of %d results are written; --resume runs the rest", job.written, len(digests))
                raise
        if job.written < len(digests):
            raise Error(f"{flags.input} has become shorter while it was being run")
        results.finish()
    stats = summarize(job.latencies_s, job.output_tokens, job.failed, job.elapsed_s, settings.latency)
    stats["cache_hit_rate"] = job.hit_rate
    stats["proposed_tokens"] = job.speculation.proposed
    stats["accepted_tokens"] = job.speculation.accepted
    if plan and job.latencies_s:
        _report(stats, plan, settings.latency, job.output_tokens / len(job.latencies_s))
    if flags.stats:
        planned = {
            "predicted": plan and asdict(plan.best.predicted),
            "schedule": plan and plan.best.schedule.model_dump(mode="json"),
        }
        write_json(flags.stats, stats | planned)
    return 1 if job.failed or results.failed else 0
