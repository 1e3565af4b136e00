import numpy as np
import pandas as pd
import pytest
import support

import recoverycycle as rc


@pytest.mark.joined
def test_the_fdic_file_converges_in_its_best_mode():
    fit = support.fit(support.read(support.shared("fdic_recoveries.csv")))
    assert fit.converged
    assert fit.to_arviz(pointwise=False).sample_stats["data_logp"].mean() > -3760
    assert (fit.cycle().set_index("period").loc[1986:1989, "p_bad"] > 0.9).all()


@pytest.mark.slow
def test_the_presets_search_finds_the_fdic_mode_in_which_1992_stands_apart():
    loans = support.read(support.shared("fdic_recoveries.csv"))
    modes = support.fit(loans, preset="forecast", chains=1, draws=20, tune=20).modes()
    crisis = {str(year) for year in (*range(1986, 1993), 2009, 2010, 2011)}
    bad = [crisis & set(years.split()) for years in modes["bad_periods"][modes["sampled"]]]
    assert {"1992"} in bad or crisis - {"1992"} in bad


def test_the_paper_like_file_matches_an_independent_posterior():
    fit = support.fit(support.read(support.shared("paper_like.csv")))
    assert fit.converged
    posterior = fit.to_arviz(pointwise=False).posterior
    for name, expected in pd.read_csv(support.shared("paper_like_posterior.csv")).groupby(
        "variable"
    ):
        values = posterior[name].values.reshape(4000, -1)[:, -len(expected) :]
        assert (np.abs(values.mean(0) - expected["mean"]) < 0.15 * expected["sd"]).all(), name


def test_the_raw_files_are_read_as_they_stand():
    with pytest.warns(rc.RecoveryWarning):
        raw = rc.read_loans(
            support.shared("fdic_failures.csv"), lost="COST", exposure="QBFASSET", period="FAILDATE"
        )
        sba = rc.read_loans(
            support.shared("sba_chargeoffs.csv"),
            lost="ChgOffPrinGr",
            exposure="DisbursementGross",
            period="ChgOffDate",
            day_numbers="sas",
        )
    clean = support.read(support.shared("fdic_recoveries.csv"))
    np.testing.assert_allclose(np.sort(raw.recovery), np.sort(clean.recovery), atol=1e-9)
    np.testing.assert_array_equal(raw.counts, clean.counts)
    assert (
        sba.periods.labels == list(range(1997, 2015))
        and "RevLineCr[T.T]" in sba.covariates
        and not sba.has_full
    )
