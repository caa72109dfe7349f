"""The plan step: one pass over the key columns and categories, and every check that can fail early."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from ddimm_spark.engines.base import Bag
from ddimm_spark.errors import InputError, LateTextError
from ddimm_spark.formulas.conditioning import changes_categories
from ddimm_spark.formulas.request import Request, subset_of
from ddimm_spark.options.fit import Options
from ddimm_spark.options.route import Route
from ddimm_spark.plan import checks, choices, knots, learning
from ddimm_spark.plan.cuts import Blocks, Groups
from ddimm_spark.plan.learning import GivenLevels
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Scan, Scanner, scanner_for
from ddimm_spark.plan.sizing import BYTES_A_VALUE, Size
from ddimm_spark.plan.survey import Survey
from ddimm_spark.responses.finding import find_variables, other_tables, types_of
from ddimm_spark.responses.frame import Frame, Labels
from ddimm_spark.responses.hashing import id_style
from ddimm_spark.responses.kinds import Role
from ddimm_spark.responses.reader import Condition
from ddimm_spark.sources.base import Source, Split
from ddimm_spark.sources.sought import tidy
from ddimm_spark.stages.block_lengths import BlockLengths
from ddimm_spark.stages.job import Earlier, Job, Opened
from ddimm_spark.stages.layers import layer_of


def plan(
    opened: Opened,
    like: Earlier | None,
    given: GivenLevels | None = None,
    rows: Condition | None = None,
    also_read: Collection[str] = (),
) -> Job:
    """Plan for the `rows` that meet a condition, which by default is --subset. They may lack what is `also_read`.

    In a large text file, a category may look like numbers at first. If a word turns up, it is read again as text.
    Likewise a visit's name may turn up late, and the plan then begins again with it.
    """
    as_text = {name: set[str]() for name in (like.plan.encoding.mean.of_words if like else ())}
    rows = rows or subset_of(opened.options)
    while True:
        try:
            return _plan(opened, like, given, rows, also_read, as_text)
        except LateTextError as error:
            if error.column in as_text and as_text[error.column].issuperset(error.visits):
                raise
            as_text.setdefault(error.column, set()).update(error.visits)


def _plan(
    opened: Opened,
    like: Earlier | None,
    given: GivenLevels | None,
    rows: Condition | None,
    also_read: Collection[str],
    as_text: Mapping[str, Collection[str]],
) -> Job:
    """Find the variables, scan them, and from the scan choose the clock, the encoding, the blocks and the groups."""
    source = opened.source
    options = opened.options
    earlier = like.plan if like else None
    tables = other_tables(options)
    request = Request.of(options, [source, *tables], earlier.encoding.mean.variables if earlier else None)
    roles = request.roles(options)
    optional: dict[str, Role] = {name: "label" for name in also_read if name not in roles}
    data = find_variables(source, tables, roles | optional, options, rows, as_text=as_text, compared=request.compared)
    layer = layer_of(options.model)
    data = layer.reading(data._replace(reader=replace(data.reader, optional=list(optional))))
    if like is None:
        request = request.settled(types_of(data.reader), options)
    checks.options_suit_the_data(options, source, data.reader)
    reader = earlier.pinned(data.reader) if earlier else data.reader
    sample = data.sample

    route = Route.of(options, earlier is None or earlier.is_ordinary)
    may_stay = route.is_ordinary or options.groups == "files"
    scanner = scanner_for(source, reader, request, options, sample, learns=like is None, places=may_stay)
    engine = opened.engine()
    source = engine.for_two_readings(source, reader.stored(reader.variables), reader.width)
    scanned = scanner.variables if source.columnar or not source.listable else reader.variables
    splits = engine.splits(source, reader.stored(scanned), reader.width)
    scan: Scan = splits.map(scanner).total("planning") or Scan()
    if not scan.responses:
        raise InputError(checks.nothing_left(reader, sample))

    model = _model(request, scanner, scan, sample, options, earlier, given)
    size = Size.of(scan, len(model.recipe.parts), len(model.parameters.names), options)
    cuts = choices.Cuts(options, scan, reader, model.clock, earlier, route.is_ordinary)
    blocks, groups, work = _cuts(cuts, size, splits, scanner, opened, route)

    ids = sample[options.subject]
    doubts = [*checks.doubts(scan, scanner, sample), *checks.doubts_of_zones(scanner, blocks, options)]
    doubts += model.survey.doubts(options) if model.survey else ()
    return Job(
        engine=engine,
        source=source,
        reader=reader,
        sample=sample,
        plan=replace(model, blocks=blocks, groups=groups, is_ordinary=route.is_ordinary),
        options=replace(options, model=layer.planned(options.model, model, sample)),
        route=route,
        like=like,
        work_groups=work,
        contents=scan.contents or {},
        placements=scan.placements or {},
        by_rows=scanner.by_rows,
        n_bytes=size.bytes,
        n_responses=size.responses,
        n_subjects=size.subjects if scan.subjects else None,
        inputs=[table.identity for table in (source, *tables)],
        ids=id_style(ids.values) if isinstance(ids, Labels) else "whole",
        labels=_labels([opened.source, *tables], set(reader.variables)),
        warnings=[*request.warnings(options), *data.warnings, *doubts],
        resources=opened.resources,
    )


def _labels(tables: Sequence[Source], variables: Collection[str]) -> dict[str, str]:
    labels = (
        (tidy(name), table.described_as(name)) for table in tables for name in table.names if tidy(name) in variables
    )
    return {name: words for name, words in labels if words}


def _cuts(
    cuts: choices.Cuts, size: Size, splits: Bag[tuple[int, Split]], scanner: Scanner, opened: Opened, route: Route
) -> tuple[Blocks, Groups, Groups]:
    """Choose the blocks, the groups that the result has, and those that divide the work.

    The scores of an ordinary fit are one group, unless they are stored or have blocks to be joined.
    """
    engine = opened.engine()
    options = opened.options
    lengths = BlockLengths(splits, scanner, cuts, options.model, engine.tasks(None, size.responses * BYTES_A_VALUE))
    named_groups = None if route.is_ordinary else cuts.n_fixed_groups
    blocks = cuts.blocks(lambda: max(lengths.fewest_blocks(), size.blocks_to_fit(named_groups)))
    lengths.check(blocks)
    if route.is_ordinary:
        work = cuts.hashed(size.groups_for_work(len(blocks)))
        is_dealt = not route.leaves_scores_in_cells(len(blocks), options.out is not None)
        groups = cuts.groups(size.groups_for_scores(len(blocks))) if is_dealt else cuts.hashed(1)
    elif route.solves_cells:
        groups = work = cuts.groups(size.groups_to_solve(len(blocks), route.further_passes != "never"))
    else:
        groups = work = cuts.groups(size.groups_for_work(len(blocks)))
    checks.cuts_fit(size, len(blocks), len(work), options, route, engine.memory_per_worker)
    return blocks, groups, work


def _model(
    request: Request,
    scanner: Scanner,
    scan: Scan,
    sample: Frame,
    options: Options,
    like: Plan | None,
    given: GivenLevels | None,
) -> Plan:
    """Make all of the plan but its cuts."""
    clock = choices.clock(scanner.time, scan, scanner.reader, like, options.timezone)
    clock = clock and layer_of(options.model).timed(clock, scan)
    survey = Survey.of_scan(scanner, scan, options, len(request.replicates), like.survey if like else None)
    if like is not None:
        if list(like.encoding.replicates) != list(request.replicates):
            raise InputError("These data have other replicate weights than the run that --like names. Name them alike.")
        if like.curves and clock and scan.times:
            like.curves.check_covers(scan.times.first, scan.times.last, clock)
            like = replace(like, curves=like.curves.with_data_at(scan.times.values))
        if not changes_categories(like.encoding.mean, like.basis_of_columns):  # else cells could not hold them as codes
            return replace(like, clock=clock, survey=survey)
    if like is None:
        encoding = learning.encoding(request, scanner, scan, clock, options, given)
        encoding = layer_of(options.model).encoded(encoding, clock)
    else:
        encoding = like.encoding
    parameters = learning.parameters(encoding, request, options, sample)
    curves = like.curves if like else None
    if request.curves and clock:
        curves = curves or knots.choose(request.curves, encoding.mean, scan, clock, options)
        parameters = curves.parameters(parameters, clock)
    uncut = Plan(encoding, parameters, clock, Blocks(), Groups([]), curves, survey, options.clustered_by)
    return replace(uncut, has_histories=options.model.needs().histories)
