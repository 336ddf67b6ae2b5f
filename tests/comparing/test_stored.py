"""What each release's `to_dict` wrote can be compared with today's results."""

import copy
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sobol_cpi import compare
from sobol_cpi._results import stored

from tests.comparing.write_stored import FOLDER, GROUP_SIZE, ROWS, result, table

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))}
CASES = [(release, name) for release, own in RELEASES.items() for name in own]


def through_json(one):
    return json.loads(json.dumps(one.to_dict(), allow_nan=False))


def test_every_format_version_has_a_file():
    versions = {own["plain"].get("format_version", 1) for own in RELEASES.values()}
    assert versions == set(range(1, result("plain", *table(1)).to_dict()["format_version"] + 1))


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_stored_result_is_compared_with_new_ones(release, name):
    old = RELEASES[release][name]
    before, same = copy.deepcopy(old), result(name, *table(2))
    change = compare({"old": old, "new": same})
    assert change.select(fdr=0.01) == []
    assert change.to_dict()["values"]["old"] == old.get("normalized", old.get("share"))
    assert change.to_dict()["baseline_loss"]["old"] == old["baseline_loss"]
    assert ("release 0.2 or earlier" in str(change)) == ("format_version" not in old)
    assert set(old) <= set(same.to_dict())
    assert "x1" in compare({"old": old, "new": result(name, *table(2, (2, 0.5, 0.5, 0)))}).select(
        fdr=0.01
    )
    assert old == before


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_the_size_of_version_1_is_recovered(release):
    expected = {"plain": ROWS, "log-loss": ROWS, "groups": ROWS / GROUP_SIZE, "weights": 0.9 * ROWS}
    for name, units in expected.items():
        assert_allclose(stored.read(RELEASES[release][name], "").effective_units, units, rtol=1e-6)


@pytest.mark.parametrize("name", ["plain", "groups", "explanation"])
def test_storing_changes_no_comparison(name):
    results = {seed: result(name, *table(seed)) for seed in (1, 2, 3)}
    dicts = {label: through_json(one) for label, one in results.items()}
    assert compare(dicts).to_dict() == compare(results).to_dict()


def test_a_later_version_is_refused():
    good = RELEASES["0.3.0"]["plain"]
    with pytest.raises(ValueError, match=r"results\['b'\] has format version 3.*Upgrade"):
        compare({"a": good, "b": good | {"format_version": 3}})


def damaged_copies(entries, keys):
    for key in keys:
        value = entries[key]
        wrong = [{"x": 1}, [[]], "text" if not isinstance(value, str) else 1]
        if isinstance(value, list):
            wrong += [value[:-1], [{}] * len(value), [np.inf] * len(value), None]
        if isinstance(value, dict) and key not in ("diagnostics",):
            wrong += damaged_copies(value, value)
        yield from (entries | {key: one} for one in wrong)
        if key != "format_version":
            yield {other: own for other, own in entries.items() if other != key}


@pytest.mark.parametrize(
    ("release", "name"), [("0.1.0", "plain"), ("0.3.0", "plain"), ("0.3.0", "explanation")]
)
def test_a_damaged_dict_is_refused(release, name):
    good = RELEASES[release][name]
    unread = {"direction", "stand_ins", "total", "unattributed", "effects"}
    errors = "std_error" if name == "plain" else "share_std_error"
    others = [{}, good | {errors: [-1] * 4}, good | {"feature_names": ["a"] * 4}]
    for bad in [*damaged_copies(good, set(good) - unread), *others]:
        with pytest.raises(ValueError, match=r"results\['b'\] is damaged"):
            compare({"a": good, "b": bad})
