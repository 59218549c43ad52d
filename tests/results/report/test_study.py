import shutil

import numpy as np
import pandas as pd
import pytest

import cosim
from tests.results.report.runs import words


@pytest.fixture
def study(study_original, tmp_path):
    return shutil.copytree(study_original.path, tmp_path / "study")


def test_the_verdict_names_the_exact_and_the_inexact(study):
    text = words(cosim.report(study))
    assert "Exact in every period: nick. Inexact: socp (1 of 1), gan (1 of 1)." in text
    assert "Conditions for exactness" in text


def test_a_year_keeps_its_worst_period_and_its_gaps(study):
    one = pd.read_csv(study / "results.csv", dtype={"exact": str})
    year = one.loc[np.tile(one.index, 8760)].assign(period=np.repeat(np.arange(8760), len(one)))
    year = year.reset_index(drop=True)
    nick = year.index[year["formulation"] == "nick"]
    year.loc[nick[5000], "suboptimality"] = 1234.5
    year.loc[nick[:876], "status"] = "infeasible"
    year.loc[nick[:876], ["import_pu", "suboptimality", "exact"]] = None
    year.to_csv(study / "results.csv", index=False)

    figures = cosim.figures(study)
    (excess,) = figures["suboptimality"].select_traces({"name": "nick"})
    (imports,) = figures["import"].select_traces({"name": "nick"})
    (infeasible,) = figures["outcomes"].select_traces({"name": "infeasible"})
    assert (excess.y[0], excess.x[-1]) == (1234.5, 90) and np.isnan(imports.y[0])
    assert dict(zip(infeasible.y, infeasible.x, strict=True))["nick"] == pytest.approx(10)


def test_a_study_stopped_before_its_first_answer(study):
    header = (study / "results.csv").read_text().splitlines()[0]
    (study / "results.csv").write_text(header + "\n")
    assert "No relaxation was solved" in words(cosim.report(study))


def test_a_study_is_not_compared_with_runs(study, ring):
    with pytest.raises(cosim.InputError, match="Name it alone"):
        cosim.report(study, ring)
