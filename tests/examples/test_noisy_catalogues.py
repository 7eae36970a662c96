"""The example of noisy catalogues runs, and its survey finds the flow that it was drawn from."""

import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLE = Path(__file__).parents[2] / "examples" / "noisy_catalogues.py"


@pytest.mark.slow
def test_a_survey_table_gives_back_a_known_wave(tmp_path, capsys):
    example = runpy.run_path(str(EXAMPLE))
    x, k = np.random.default_rng(0).uniform(0, 300, (8000, 3)), 2 * np.pi / 300
    v = 2000 * np.sin(k * x) * [1, 0, 0]
    example["write_survey"](tmp_path / "survey.csv", x, v, 3000, 300)
    example["analyse_survey"](tmp_path / "survey.csv", 300, example["flow_of"](x, v, box=300), 10)
    words = capsys.readouterr().out.replace(",", "").replace(";", "").splitlines()[0].split()
    found, true, correlation = float(words[-5]), float(words[-3]), float(words[-1])
    # Noise that lowers the correlation by over 5% would raise the rms as much, if it were left in.
    assert 0.85 < correlation < 0.95 and found == pytest.approx(true, rel=0.03)


@pytest.mark.slow
def test_the_table_has_a_row_for_each_method_and_error(capsys):
    example = runpy.run_path(str(EXAMPLE))
    example["print_table"](*example["simulate"](16), [500], 1, 6)
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[2:]]
    rms = {(row[1], row[2]): float(row[3]) for row in rows}
    assert len(rms) == 9 and rms["500", "sharp"] > 1.2 * rms["0", "sharp"]  # its noise stays in
