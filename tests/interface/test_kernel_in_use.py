"""Which kernel a fit ran on, and that the answer is the same on either."""

import pytest
from support import assert_same, fit, panel

import ddimm_spark as ddimm


def test_every_engine_has_the_compiled_kernel(engine):
    result = fit(panel(), blocks=2, groups=2, engine=engine)
    assert result.to_dict()["kernel"] == "compiled" and "Kernel" not in result.summary()


@pytest.mark.parametrize(
    "data, options",
    [
        (panel(40, 300), {"correlation": "ar1", "groups": 2}),
        (panel(family="binomial", keep=0.8), {"family": "binomial", "correlation": "exchangeable", "blocks": 2}),
        (panel(family="poisson"), {"family": "poisson", "curves": "1 + arm", "curve_df": 5}),
        (panel(), {"model": "huber", "correlation": "ar1"}),
    ],
)
def test_numpy_gives_the_same_answer_and_says_that_it_ran(tmp_path, monkeypatch, data, options):
    compiled = fit(data, "y ~ x1 * arm", **options)
    monkeypatch.setenv("DDIMM_KERNEL", "numpy")
    plain = fit(data, "y ~ x1 * arm", out=tmp_path / "run", **options)
    monkeypatch.undo()
    assert_same(plain, compiled)
    for result in (plain, ddimm.load(tmp_path / "run"), ddimm.combine(tmp_path / "run")):
        assert result.to_dict()["kernel"] == "numpy" and "C compiler" in result.summary()
