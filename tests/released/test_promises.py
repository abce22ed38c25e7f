"""Programs and files of the released versions keep working."""

import json
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from sksmi import Imputations
from tests.released.analyses import results
from tests.released.record import signatures, stored_imputations

HERE = Path(__file__).parent
RELEASED = {
    (path.parent.name, name): parameters
    for path in sorted(HERE.glob("*/signatures.json"))
    for name, parameters in json.loads(path.read_text(encoding="utf-8")).items()
}
CURRENT = signatures()


@pytest.mark.filterwarnings("ignore::sksmi.exceptions.SMIWarning")
def test_labels_and_numbers_on_given_imputations_stay():
    """A recorded result is only ever replaced where the release had it wrong."""
    current = results()
    for release in ("65131a1", "6892503"):
        promised = json.loads((HERE / release / "results.json").read_text("utf-8"))
        for name, (labels, numbers) in promised.items():
            assert current[name][0] == labels, name
            assert current[name][1] == pytest.approx(numbers, rel=1e-5, abs=1e-8, nan_ok=True), name
    assert current.keys() == promised.keys()


@pytest.mark.parametrize(("release", "name"), RELEASED)
def test_a_signature_gains_only_optional_keywords(release, name):
    old = RELEASED[release, name]
    new = CURRENT[name]
    # A parameter that was required may have gained a default.
    new = [[*p[:2], None] if [*p[:2], None] in old else p for p in new]
    assert [parameter for parameter in new if parameter in old] == old
    for parameter in (parameter for parameter in new if parameter not in old):
        assert parameter[1] == "KEYWORD_ONLY" and parameter[2] is not None


def test_format_1_opens_whole_and_is_still_written():
    stored = pd.read_csv(HERE / "7a857ff/format_1.csv")
    data = Imputations.from_long(stored)
    for actual, expected in zip(data.datasets, stored_imputations(), strict=True):
        assert_frame_equal(actual, expected.rename_axis(".id"), check_exact=True)
    written = Imputations(stored_imputations()).to_long().to_csv(index=False)
    assert written.splitlines() == (HERE / "7a857ff/format_1.csv").read_text("utf-8").splitlines()
