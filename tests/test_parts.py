"""The structure of parts: each role is taken whole, and no file imports another in a circle."""

import graphlib

import grimp
import numpy as np
import pymc as pm
import pytest
import support

import recoverycycle as rc
from recoverycycle.data.findings import remark
from recoverycycle.models import forecast
from recoverycycle.models.fitted.conditions import STREAMS
from recoverycycle.models.fitted.draws import LoanEffect, Part, Process, Reports
from recoverycycle.models.fitted.mixture import Additions
from recoverycycle.models.parts import DeclaresIndependent
from recoverycycle.models.recipe import drawn

pytestmark = pytest.mark.filterwarnings("ignore::recoverycycle.RecoveryWarning")
FEES = np.array([0.11, 0.09, 0.1, 0.12, 0.08])


class RisingFees(DeclaresIndependent, Process, LoanEffect):
    """Each period after the sample takes more off partial recoveries, by as much as `FEES` show."""

    name = "rising_fees"
    variables = ("fee_rise",)

    def prepare(self, recipe):
        recipe.priors["fee_rise"] = rc.priors.Normal(0, 1)

    def declare_independent(self, recipe):
        pm.Normal("fees", drawn(recipe.priors, "fee_rise", ()), 0.01, observed=FEES)

    def past(self, draws):
        return {"fees": np.zeros(draws.state.shape)}

    def simulate_forward(self, draws, path, horizon):
        ahead = np.maximum(horizon.periods - horizon.last, 0)
        return {"fees": draws.named["fee_rise"][:, None] * ahead}

    def usual(self, draws, member, seed):
        return {"fees": np.zeros((len(draws), 1))}

    def additions(self, draws, book, conditions):
        return Additions(shift=-conditions.shares["fees"])


class OnlyFindings(Reports):
    name = "only_findings"

    def findings(self, draws):
        return [remark("was_called", "This part has nothing but a finding.")]


def test_a_new_part_is_one_line_of_the_list_and_is_fitted_saved_and_forecast_with(
    loans, table, tmp_path, monkeypatch
):
    options = {"preset": "forecast", "regimes": 1, "chains": 1, "draws": 60}
    plain = support.fit(loans, **options)
    monkeypatch.setattr(forecast, "PARTS", (*forecast.PARTS, RisingFees(), OnlyFindings()))
    support.fit(loans, **options).save(tmp_path / "fit.nc")
    fit = rc.load(tmp_path / "fit.nc")
    assert fit.summary["parts"][-2:] == ["rising_fees", "only_findings"]
    assert "was_called" in fit.summary["findings"]
    assert fit.idata.posterior["fee_rise"].mean() == pytest.approx(FEES.mean(), abs=0.005)
    book = table[:3].assign(year=[2005, 2010, 2019])
    gap = fit.predict(book)["expected_lgd"] - plain.predict(book)["expected_lgd"]
    assert abs(gap[0]) < 1e-9 and 0.002 < gap[1] < gap[2]
    monkeypatch.undo()
    with pytest.raises(rc.InputError, match="unknown part, 'rising_fees'"):
        rc.load(tmp_path / "fit.nc")


def test_a_part_cannot_be_half_wired():
    class NoFuture(Process):
        def past(self, draws):
            return {}

    with pytest.raises(TypeError, match="simulate_forward"):
        NoFuture()
    with pytest.raises(TypeError, match="Stray.findings is in none of its roles"):
        type("Stray", (Part,), {"findings": lambda self, draws: []})


def test_each_part_has_a_name_of_its_own_and_each_process_a_stream():
    names = [part.name for part in forecast.PARTS + forecast.FROM_THE_LOANS]
    assert len(set(names)) == len(names) and len(set(STREAMS.values())) == len(STREAMS)


def test_no_file_imports_another_in_a_circle_and_fit_names_no_part():
    graph = grimp.build_graph("recoverycycle", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 200
    for name in ("fitting", "sampling.stages", "sampling.run", "saving.record"):
        assert not [m for m in imports[f"recoverycycle.api.{name}"] if ".parts." in m]
