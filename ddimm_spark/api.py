"""The package's functions: `fit`, `fit_map`, `combine`, `load`, `pool` and `compare`."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ddimm_spark.curves.checks import OF_CURVES
from ddimm_spark.declare import several
from ddimm_spark.engines import choice as engines
from ddimm_spark.engines.base import Engine
from ddimm_spark.engines.progress import say
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.maps import job as map_job
from ddimm_spark.maps import storing as stored_maps
from ddimm_spark.maps.result import Map
from ddimm_spark.options.fit import COMBINE_OPTIONS, Options, build
from ddimm_spark.options.maps import build_for_map
from ddimm_spark.results import histories, pooling, stored_pool
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.results.origin import Origin
from ddimm_spark.results.pooling import Pooled
from ddimm_spark.results.result import Result, run_of
from ddimm_spark.runs import store
from ddimm_spark.runs.compatibility import doubts, option_differences
from ddimm_spark.runs.drafts import Draft, drafting
from ddimm_spark.runs.plans import with_layers
from ddimm_spark.runs.run import Run
from ddimm_spark.sites import rounds
from ddimm_spark.sources.location import Location, UnreachableError
from ddimm_spark.sources.opening import is_path
from ddimm_spark.stages import fit as stages
from ddimm_spark.stages.job import Earlier, opened
from ddimm_spark.stages.join import join
from ddimm_spark.stages.storage import Storage

log = logging.getLogger("ddimm_spark")

Path = str | os.PathLike[str]
Fits = Path | Estimates | Sequence[Path | Estimates] | Mapping[str, Path | Estimates]


def fit(formula: str | None, data: Any, **options: Any) -> Any:
    """Fit a regression to subjects with many correlated responses.

        fit("y ~ x1 + x2", "visits.parquet", subject="id", time="t", blocks=6, model=GEE(correlation="ar1"))

    `data` is a path or URI, a pandas, Polars or Arrow table, or a Spark DataFrame. The keywords are the
    flags of `ddimm fit --help` with underscores; only `subject` is required. With `like=`, the formula
    may be None. Faults in the data or the options raise `InputError`.

    It gives a `Result`; or with `aggregates=`, which is for one site of several, the `Aggregates` that it wrote.
    """
    if options.get("aggregates") is not None or rounds.is_file(options.get("like")):
        written = rounds.at_a_site(data, options | {"formula": formula})
        _log(written.warnings)
        return written
    return _fit(formula, data, options)


def _fit(formula: str | None, data: Any, options: dict[str, Any]) -> Result:
    chosen, like = _fit_options(options | {"formula": formula})
    target = _target(chosen.out, data)
    _say_clients([data, chosen.like, chosen.out], chosen)
    earlier = Earlier(like.plan.for_another_study(), like.combination) if like else None
    with opened(data, chosen) as inputs, drafting(target) as draft:
        done = stages.fit(inputs, earlier, draft or Storage(), checks={"curves": OF_CURVES} if chosen.curves else {})
        findings = histories.findings(done)
        run = Run(
            options=chosen,
            plan=done.job.plan,
            combination=done.combination,
            dropped=done.dropped,
            ids=done.job.ids,
            notes=[*done.job.warnings, *histories.doubts(findings, done)],
            refinements=done.refinement.passes,
            refined_because=done.refinement.reason,
            inputs=done.job.inputs,
            proportional_odds=done.proportional_odds,
            labels=done.job.labels,
            findings=findings,
        )
        path = str(target) if target else None
        return _finished(Result(Origin.of_fit(run, done, inputs, path), path), draft, done.job.engine)


def combine(*runs: Path | Result | Sequence[Path | Result], **options: Any) -> Any:
    """The answer of one big fit from stored runs of further subjects, further periods or both, without their data.

    Takes `combine`, `small_sample` and `level` (by default the first run's), `out`, and the options for the engine.
    It gives a `Result`; or for the sites' files of aggregates, `Sites`.
    """
    check_known(options, COMBINE_OPTIONS, "combine has no option {name}.")
    listed = [run for item in runs for run in several(item)]
    if options.get("aggregates") is not None or any(map(rounds.is_file, listed)):
        return rounds.at_the_coordinator(listed, options)
    folders = list(map(_folder, listed))
    if not folders:
        raise InputError("Name at least one run to combine.")
    loaded, stored = store.read_alike(folders)
    for given, in_folder in zip(listed, loaded, strict=True):
        if isinstance(given, Result) and not given.params.equals(Result(Origin(in_folder)).params):
            raise InputError(f"{given.path} now holds another run than this result's. Fit it again with its own out=.")
    findings = histories.of_several(loaded)
    shared = replace(loaded[0].options.inherited().without_margins(), subset=_common_subset(loaded))
    chosen = build(options, shared)
    target = _target(chosen.out, None)
    _say_clients([*map(str, folders), chosen.out], chosen)
    with engines.start(chosen) as engine, drafting(target) as draft:
        if draft is not None:
            draft.begin()
        plan, combination = join(engine, stored, chosen, draft or Storage())
        run = Run(
            options=chosen,
            plan=plan,
            combination=combination,
            dropped=_dropped(loaded),
            ids=min(run.ids for run in loaded),  # padded, then text, then whole
            notes=[*dict.fromkeys(note for run in loaded for note in run.notes), *doubts(loaded)],
            labels={name: words for run in loaded for name, words in run.labels.items()},
            combined_from=[run.name for run in stored],
            findings=findings,
        )
        path = str(target) if target else None
        return _finished(Result(Origin(run, scores_in=[path] if path else run.combined_from), path), draft, engine)


def fit_map(formula: str, data: Any, **options: Any) -> Map:
    """Fit the same regression at every location, with p-values that allow for their number.

        fit_map("thickness ~ patient + age", "scans.csv", subject="id", images="thickness=path", test="patient")

    The keywords are the flags of `ddimm map --help` with underscores.
    """
    own, chosen = build_for_map(options | {"formula": formula})
    target = _target(chosen.out, data)
    _say_clients([data, chosen.out], chosen)
    with opened(data, chosen) as inputs, drafting(target) as draft:
        fitted = map_job.fit_map(inputs, own)
        if draft is not None:
            stored_maps.write(fitted, draft)
    _log(fitted.warnings)
    return fitted


def load(run: Path) -> Any:
    """The whole of a stored run: a `Result`, a `Map` or `Pooled` estimates; or `Sites`, from the last round's file."""
    if rounds.is_file(run):
        return rounds.final(run)
    folder = _folder(run)
    readers: dict[str | None, Any] = {store.MAP: stored_maps.read, store.POOLED: stored_pool.read}
    return readers.get(store.kind_of(folder), _load_fit)(folder)


def _as_estimates(one: Path | Estimates) -> Estimates:
    if isinstance(one, Estimates):
        return one
    return _load_fit(one) if store.kind_of(_folder(one)) == store.MAP else load(one)  # which refuses a map


def _load_fit(run: Path | Location) -> Result:
    folder = _folder(run)
    return Result(Origin(store.read(folder)[0], scores_in=[str(folder)]), str(folder))


def pool(*fits: Path | Estimates | Sequence[Path | Estimates], out: Path | None = None) -> Pooled:
    """Rubin's rules, over the fits to several imputations of the same data, or to several plausible values.

    Give results or stored runs of one model, or the same `means` or `margins` of each. `out` stores the answer.
    """
    with drafting(_target(None if out is None else os.fspath(out), None)) as draft:
        pooled = pooling.pool([_as_estimates(one) for item in fits for one in several(item)])
        if draft is not None:
            stored_pool.write(pooled, draft)
    _log(pooled.warnings)
    return pooled


def compare(
    *fits: Fits,
    format: str = "text",  # noqa: A002 - it is the flag's name
    exponentiate: bool = False,
    criteria: bool = True,
    show: str | Sequence[str] | None = None,
    labels: Mapping[str, Any] | Sequence[str] | None = None,
    decimals: int | None = None,
    estimates: str | Sequence[str] = "coefficients",
    out: Path | None = None,
) -> str:
    """A table of several fits side by side, as "text", "markdown", "latex", "csv", "html" or "docx".

        compare({"Crude": crude, "Adjusted": adjusted}, exponentiate=True, labels={"age": "Age"}, out="table.docx")

    Give results, stored runs, margins, means or pooled imputations, or a mapping of them by name. `show` takes
    "errors", "intervals", "p" and "counts". `estimates` may be the "margins" or "means" that the runs have stored. With
    `out` it gives the file's name. Counts read the data, as do QIC and CIC unless a run has them.
    """
    from ddimm_spark.comparison import columns, writing  # noqa: PLC0415 - only this needs tabulate

    wanted = writing.Wanted.of(format, show, labels, decimals, out)
    kinds = writing.choices(estimates, columns.KINDS, "--estimates") or ["coefficients"]
    named: dict[str, Path | Estimates] = {}
    for item in fits:
        pairs = item.items() if isinstance(item, Mapping) else [(None, one) for one in several(item)]
        for given, one in pairs:
            number = f"({len(named) + 1})"
            name = _name_of(one, number) if given is None else str(given)
            named[f"{name} {number}" if name in named else name] = one
    if not named:
        raise InputError("Name at least one fit to compare.")
    results = {name: _as_estimates(one) for name, one in named.items()}
    shown = columns.columns_of(results, kinds, exponentiate)
    return wanted.table(columns.with_criteria(shown, only_if_comparable=bool(wanted.wording)) if criteria else shown)


def _name_of(one: Path | Estimates, number: str) -> str:
    return number if isinstance(one, Estimates) else _folder(one).name


def _folder(run: Any) -> Location:
    if isinstance(run, Location):
        return run
    if isinstance(run, Result):
        if run.path is None:
            raise InputError("This result was not stored, so its scores are gone. Fit it with out=.")
        run = run.path
    if not is_path(run):
        raise InputError(f"A run is the path of its folder, not a {type(run).__name__}.")
    return Location.of(run)


def _common_subset(runs: Sequence[Run]) -> str | None:
    """Give the condition for the rows that are in some run's subset, or None if a run has every row."""
    subsets = list(dict.fromkeys(run.options.subset for run in runs))
    if None in subsets:
        return None
    return subsets[0] if len(subsets) == 1 else " | ".join(f"({one})" for one in subsets)


def _dropped(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Add up the responses and subjects that the runs dropped, by reason."""
    dropped: dict[str, dict[str, Any]] = {}
    for step in (step for run in runs for step in run.dropped):
        known = dropped.setdefault(step["reason"], {"reason": step["reason"], "responses": 0, "subjects": 0})
        known["responses"] += step["responses"]
        known["subjects"] += step["subjects"]
    return list(dropped.values())


def _fit_options(given: dict[str, Any]) -> tuple[Options, Run | None]:
    """Give a fit's options and the run that `like` names, whose own options are the defaults."""
    like = None
    if isinstance(named := given.get("like"), Result):
        like, given["like"] = run_of(named), named.path or "RUN"
    elif named is not None:
        like, given["like"] = store.read(_folder(named))[0], str(_folder(named))
    options = build(given, like.options.inherited() if like else None)
    if like and (difference := next(option_differences(options, like.options, of_formulas=True), None)):
        raise InputError(f"--like reuses that run's model, but {difference}. Leave the option out.")
    return with_layers(replace(options, covariates=tuple(map(_absolute, options.covariates)))), like


def _absolute(table: Any) -> Any:
    """Make a local path absolute, so that a stored run finds its covariates from any folder."""
    return str(Location.of(table)) if is_path(table) and "://" not in str(table) else table


def _target(out: str | None, data: Any) -> Location | None:
    if out is None:
        return None
    target = Location.of(out)
    store.check_target(target)
    if is_path(data) and "://" not in str(data) and str(target).startswith(f"{Location.of(data)}/"):
        raise InputError(f"--out {out} is inside the data's folder, where it would be read as data. Put it elsewhere.")
    return target


def _say_clients(places: Sequence[Any], options: Options) -> None:
    """Hadoop's file systems can be reached in three ways, which differ in speed and in what they need."""
    clients = {}
    for place in filter(is_path, places):
        with suppress(UnreachableError):
            location = Location.of(place)
            clients[str(location.at("/"))] = location.hadoop_client
    for root, client in clients.items():
        if client and options.progress:
            say(f"{root} is reached through {client}")


def _finished(result: Result, draft: Draft | None, engine: Engine) -> Result:
    if draft is not None:
        draft.publish(run_of(result), result.to_dict(), engine)
    _log(result.warnings)
    return result


def _log(warnings: Sequence[str]) -> None:
    for warning in warnings:
        log.warning("ddimm: %s", warning)
