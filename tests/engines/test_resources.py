"""What a real cluster would trip on: memory, numbers of tasks, large values, and other versions of Arrow."""

import pickletools

import numpy as np
import pytest
from pyspark import cloudpickle
from support import FORMULA, assert_same, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.engines import choice, local, machine
from ddimm_spark.engines.progress import Progress
from ddimm_spark.engines.spark import parcels, remote
from ddimm_spark.engines.spilling import Memory
from ddimm_spark.options.fit import build
from ddimm_spark.plan.sizing import Size

GIB = 1 << 30
DATA = panel()
OPTIONS = {"formula": FORMULA, "subject": "id", "progress": False}


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Of 48 cores and 192 GiB. Its folder takes a container's limits."""
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_physical_memory", lambda: 192 * GIB)
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: range(48), raising=False)
    return tmp_path


def test_a_pods_memory_is_shared_by_its_executors_cores_alone(node, monkeypatch):
    (node / "memory.max").write_text("max\n")
    assert machine.memory_of_a_core(4) == 4 * GIB
    (node / "memory.max").write_text(f"{10 * GIB}\n")
    assert machine.memory_of_a_core(4) == 2.5 * GIB
    monkeypatch.setenv("SPARK_EXECUTOR_CORES", "5")
    assert machine.memory_of_a_core(None) == 2 * GIB
    assert local.LocalEngine(None, Progress(False)).workers == 10
    (node / "cpu.max").write_text("250000 100000\n")
    assert local.LocalEngine(None, Progress(False)).workers == 3


def test_tasks_follow_the_data_and_not_the_executors_at_the_start():
    engine = local.LocalEngine(2, Progress(False))
    engine.on_one_machine = False
    assert engine.tasks(400, 1 << 20) < 30 and engine.tasks(400, 50 * GIB) == 400 and engine.tasks(None, GIB) == 16
    engine.workers = 300
    assert engine.tasks(400, 1 << 20) == 300


def test_parcels_are_small_and_survive_any_order():
    items = [np.arange(700_000.0), None, "text", np.arange(300_000)]
    chunks = list(parcels.packed(enumerate(items)))
    assert max(len(chunk.data) for chunk in chunks) <= 1 << 20
    back = list(parcels.unpacked(parcels.from_batches(parcels.to_batches(chunks[::-1]))))
    np.testing.assert_equal(back[::-1], items)


def test_the_chunks_of_two_attempts_fit_together_or_fail():
    def attempt(value):
        return list(parcels.packed([(0, np.full(300_000, value))]))

    (found,) = parcels.unpacked(attempt(1.0)[:1] + attempt(1.0)[1:])
    assert found.sum() == 300_000
    mixed = attempt(1.0)[:1] + attempt(2.0)[1:]
    assert not parcels.are_whole(mixed)
    with pytest.raises(ddimm.DDIMMError, match="lost part"):
        list(parcels.unpacked(mixed))


def test_cells_follow_the_memory_that_is_named():
    data = panel(6000, 10)
    assert [len(fit(data, blocks=1, memory=size).groups) for size in (None, "8MB", "0.004g")] == [1, 4, 8]
    with refusal("--memory", "1GB"):
        fit(data, memory="2")


@pytest.mark.parametrize("n_tasks, length", [(2, 1_500_000), (5, 10)], ids=["large", "many"])
def test_the_driver_collects_one_sum_where_they_are_large_or_many(session, monkeypatch, n_tasks, length):
    monkeypatch.setattr(remote, "_MOST_SUMS_COLLECTED", 4)
    with choice.start(build(OPTIONS | {"engine": "spark"})) as engine:
        engine.workers, collect, seen = n_tasks, engine.collect, []
        monkeypatch.setattr(engine, "collect", lambda *given: seen.append(collect(*given)) or seen[-1])
        total = engine.spread(range(n_tasks)).map(lambda at: np.full(length, at + 1.0)).total("")
    assert (total == n_tasks * (n_tasks + 1) / 2).all()
    # On Connect, a negative task marks the copy of a small shuffle.
    assert len({chunk.parcel for chunks in seen for chunk in chunks if chunk.data and chunk.task >= 0}) == 1


def test_a_large_table_in_memory_is_staged(session, monkeypatch):
    monkeypatch.setattr(remote, "_MOST_BYTES_SENT", 1000)
    assert_same(fit(DATA, engine="spark", blocks=2, refine=0), fit(DATA, blocks=2, refine=0))


def test_auto_keeps_a_table_in_memory_in_process(monkeypatch):
    monkeypatch.setenv("PYSPARK_GATEWAY_PORT", "1")
    assert choice.wants_spark(build(OPTIONS), "visits.parquet") and not choice.wants_spark(build(OPTIONS), DATA)


@pytest.mark.parametrize("suffix", ["parquet", "csv", "orc"])
def test_no_object_of_arrow_or_pandas_is_sent_to_executors(tmp_path, monkeypatch, suffix):
    """Their pickles change between versions."""
    sent, bag = [], local._LocalBag
    flat_map, spread = bag.flat_map, local.LocalEngine.spread
    monkeypatch.setattr(bag, "flat_map", lambda self, function: sent.append(function) or flat_map(self, function))
    monkeypatch.setattr(local.LocalEngine, "spread", lambda self, *given: sent.append(given) or spread(self, *given))
    getattr(DATA.drop(columns=["x2", "arm"]), f"to_{suffix}")(file := tmp_path / f"data.{suffix}")
    people = DATA.groupby("id")[["x2", "arm"]].first().reset_index()
    options = {"covariates": people, "missing": "arm=none", "margins": "arm", "diagnostics": True, "blocks": 2}
    fit(file, "y ~ x1 + bs(x2, df=4) + arm", out=tmp_path / "run", **options).predict()
    words = {word for _, word, _ in pickletools.genops(cloudpickle.dumps(sent)) if isinstance(word, str)}
    assert "ddimm_spark.sources.location" in words
    assert not [word for word in words if word.startswith(("pyarrow", "pandas"))]


def test_what_does_not_fit_in_memory_goes_to_disk(monkeypatch):
    data, options = panel(family="binomial"), {"family": "binomial", "blocks": 3, "groups": 4}
    expected, written, write = fit(data, **options), [], Memory._written
    monkeypatch.setattr(local, "_KEPT_BYTES_A_WORKER", 10_000)
    monkeypatch.setattr(Memory, "_written", lambda self, data: written.append(len(data)) or write(self, data))
    assert_same(fit(data, **options), expected)
    assert sum(written) > 40_000


def test_memory_comes_back_when_a_value_is_let_go():
    memory, values = Memory(10_000), np.arange(1000.0)
    first = memory.stored(values)
    assert first() is values and memory.held(values, values.nbytes) is None
    del first
    assert memory.left == 10_000


@pytest.mark.parametrize("subjects, responses, p", [(744, 7_500_000, 72), (10, 10**9, 3), (10**6, 10**7, 1000)])
def test_auto_cells_fit_in_memory_whatever_the_shape(subjects, responses, p):
    size = Size(responses, subjects, responses // subjects, p, p, memory=1)
    blocks = size.blocks_to_fit(None)
    assert size.bytes / blocks / size.groups_for_work(blocks) < GIB / 2
