"""Nothing that a release offered goes away."""

import pytest
from offered import offered
from support import ROOT

RELEASES = sorted((ROOT / "tests" / "fixtures").glob("interface-*.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_all_that_a_release_offered_is_still_there(release):
    promised = set(release.read_text().splitlines())
    assert promised and not sorted(promised - offered())
