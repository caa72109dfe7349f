"""What is too large is refused before the responses are read."""

from support import fit, panel, refusal

from ddimm_spark.engines import local

DATA = panel()


def test_a_cell_too_large_for_memory_is_refused_before_it_is_read(monkeypatch):
    monkeypatch.setattr(local, "memory_here", lambda: 100_000)
    with refusal("A cell would hold", "--groups"):
        fit(DATA, groups=1, blocks=1, engine="local")


def test_too_many_moments():
    with refusal("6,000 moments", "--combine average"):
        fit(panel(5, 2000), blocks=2000)
