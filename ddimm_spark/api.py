"""`fit`, `combine` and `load`."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ddimm_spark import __version__, engines
from ddimm_spark.engines.progress import say
from ddimm_spark.errors import InputError, suggestion
from ddimm_spark.options import fit as spec
from ddimm_spark.options.fit import COMBINE_OPTIONS, Options
from ddimm_spark.results.result import Result
from ddimm_spark.runs import store
from ddimm_spark.runs.compatibility import doubts, option_differences, run_differences
from ddimm_spark.runs.format import plan_json
from ddimm_spark.runs.run import Run
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.opening import is_path
from ddimm_spark.stages import fit as fitting
from ddimm_spark.stages import join as joining
from ddimm_spark.stages.job import opened
from ddimm_spark.stages.plan import Job, prepare

log = logging.getLogger("ddimm_spark")

Path = str | os.PathLike[str]


def fit(formula: str | None, data: Any, **options: Any) -> Result:
    """Fit a regression to subjects with many correlated responses.

        fit("y ~ x1 + x2", "visits.parquet", subject="id", time="t", blocks=6, model=GEE(correlation="ar1"))

    `data` is a path or URI, a pandas, Polars or Arrow table, or a Spark DataFrame. The keywords are the
    flags of `ddimm fit --help` with underscores; only `subject` is required. With `like=`, the formula
    may be None. Faults in the data or the options raise `InputError`.
    """
    chosen, like = _fit_options(options | {"formula": formula})
    target = _target(chosen.out, data)
    with opened(data, chosen) as (source, starter):
        job = prepare(source, starter, chosen, like.plan if like else None)
        with _drafting(target, _fingerprint(job), chosen.progress) as draft:
            done = fitting.fit(job, draft.shelves if draft else None, like.combination if like else None)
            run = Run(
                options=chosen,
                plan=job.plan,
                combination=done.combination,
                dropped=done.dropped,
                ids=job.ids,
                notes=job.warnings,
                refinements=done.refinements,
                refined_because=done.reason,
                inputs=job.inputs,
            )
            result = Result(run, str(target) if target else None, None if source.identity else data)
            if chosen.diagnostics:
                result.residual_summary(engine=job.engine.name)
            return _finished(result, draft)


def combine(*runs: Path | Result | Sequence[Path | Result], **options: Any) -> Result:
    """The answer of one big fit from stored runs of further subjects, further periods or both, without their data.

    Takes `combine`, `small_sample` and `level` (by default the first run's), `out`, and the options for the engine.
    """
    for name in options.keys() - set(COMBINE_OPTIONS):
        raise InputError(f"combine has no option {name!r}. {suggestion(name, COMBINE_OPTIONS)}")
    folders = [_folder(run) for item in runs for run in (item if isinstance(item, (list, tuple)) else [item])]
    if not folders:
        raise InputError("Name at least one run to combine.")
    loaded = [store.read(folder) for folder in folders]
    first, stored = loaded[0][0], []
    for folder, (run, shelf) in zip(folders, loaded, strict=True):
        for difference in run_differences(first, run):
            raise InputError(
                f"{folders[0]} and {folder} have different models: {difference}. Fit the second again with --like "
                f"{folders[0]}."
            )
        if shelf.finished() != {cell.key for cell in run.combination.cells}:
            raise InputError(
                f"{folder} has lost some of its score files, which combining needs. Restore them, or fit again."
            )
        cells, with_alone = run.combination.cells, run.combination.alone is not None
        stored.append(joining.Stored(str(folder), run.plan, cells, shelf, run.ids != "whole", with_alone))
    chosen = spec.build(options, first.options.inherited())
    target = _target(chosen.out, None)
    dropped: dict[str, dict[str, Any]] = {}
    for step in (step for run, _ in loaded for step in run.dropped):
        known = dropped.setdefault(step["reason"], {"reason": step["reason"], "responses": 0, "subjects": 0})
        known |= {key: known[key] + step[key] for key in ("responses", "subjects")}
    notes = list(dict.fromkeys(note for run, _ in loaded for note in run.notes))
    notes += doubts([run for run, _ in loaded])
    spark = engines.wants_spark(chosen.engine, chosen.master)
    with (
        engines.start(spark, chosen.master, chosen.workers, chosen.progress) as engine,
        _drafting(target, None, False) as draft,
    ):
        plan, combination = joining.join(engine, stored, chosen, draft.shelves.first if draft else None)
        ids, names = min(run.ids for run, _ in loaded), [run.name for run in stored]  # padded, then text, then whole
        run = Run(chosen, plan, combination, list(dropped.values()), ids, notes, combined_from=names)
        return _finished(Result(run, str(target) if target else None), draft)


def load(run: Path) -> Result:
    """The whole result of a stored run."""
    folder = _folder(run)
    return Result(store.read(folder)[0], str(folder))


def _folder(run: Any) -> Location:
    if isinstance(run, Result):
        if run.path is None:
            raise InputError("This result was not stored, so its scores are gone. Fit it with out=.")
        run = run.path
    if not is_path(run):
        raise InputError(f"A run is the path of its folder, not a {type(run).__name__}.")
    return Location.of(run)


def _fit_options(given: dict[str, Any]) -> tuple[Options, Run | None]:
    like = None
    if (named := given.get("like")) is not None:
        like = named._run if isinstance(named, Result) else store.read(_folder(named))[0]
        given["like"] = named.path or "RUN" if isinstance(named, Result) else str(_folder(named))
    defaults = like.options.inherited() if like else None
    options = spec.build(given, defaults)
    for difference in option_differences(options, like.options, of_formulas=True) if like else ():
        raise InputError(f"--like reuses that run's model, but {difference}. Leave the option out.")
    tables = tuple(
        str(Location.of(table)) if is_path(table) and "://" not in str(table) else table for table in options.covariates
    )
    return replace(options, covariates=tables), like


def _target(out: str | None, data: Any) -> Location | None:
    if out is None:
        return None
    target = Location.of(out)
    store.check_target(target)
    if is_path(data) and "://" not in str(data) and str(target).startswith(f"{Location.of(data)}/"):
        raise InputError(f"--out {out} is inside the data's folder, where it would be read as data. Put it elsewhere.")
    return target


def _fingerprint(job: Job) -> str | None:
    """What must be unchanged for finished cells to be reused. None for tables in memory and a user's code."""
    if None in job.inputs or job.options.model._code():
        return None
    of_cells = {
        k: v for k, v in job.options.defining().items() if k not in ("combine", "small_sample", "refine", "level")
    }
    described = [__version__, job.inputs, of_cells, plan_json(job.plan), job.plan.parameters.basis.tolist()]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


@contextmanager
def _drafting(target: Location | None, fingerprint: str | None, verbose: bool) -> Iterator[store.Draft | None]:
    if target is None:
        yield None
        return
    draft = store.Draft(target, fingerprint)
    if verbose and draft.discarded:
        say("the input or the options have changed since the unfinished job, so it starts afresh")
    elif verbose and (finished := draft.shelves.first.finished()):
        say(f"resuming from {len(finished):,} finished cells")
    try:
        yield draft
    except BaseException:
        draft.abandon()
        raise


def _finished(result: Result, draft: store.Draft | None) -> Result:
    if draft is not None:
        draft.publish(result._run, result.to_dict())
    for warning in result.warnings:
        log.warning("ddimm: %s", warning)
    return result
