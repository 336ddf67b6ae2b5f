"""What the studies in benches/ share."""

from pathlib import Path

import pytest

from benches.common import Options, repeat


def cell(folder, number):
    """Leave a mark for each run, and stop at the third cell while a file says so."""
    if number == 2 and Path(folder, "stop").exists():
        raise KeyboardInterrupt
    with Path(folder, "runs").open("a") as runs:
        runs.write(str(number))
    yield {"square": number**2}


def test_a_stopped_study_resumes_from_its_finished_cells(tmp_path):
    options, cases = Options(output=tmp_path, quick=True), [(str(tmp_path), n) for n in range(4)]
    (tmp_path / "stop").touch()
    with pytest.raises(KeyboardInterrupt):
        repeat(options, cell, cases)
    (tmp_path / "stop").unlink()
    assert repeat(options, cell, cases)["square"].tolist() == [0, 1, 4, 9]
    assert (tmp_path / "runs").read_text() == "0123"
