import numpy as np
import pytest

from workflows import theory_rates


def test_the_loss_follows_the_upper_rate(tmp_path, monkeypatch):
    results = theory_rates.measure(replications=1)
    assert (results["loss"] < 0.05 * results["empty"]).all()
    ratio = (results["loss"] / results["upper"]).groupby(results["method"])
    assert np.ptp(np.log10(results["upper"])) > 2.5
    assert 0.1 < ratio.min()["DPP"] < ratio.max()["DPP"] < 4
    assert ratio.max()["DPP, independent copies"] < 300

    monkeypatch.setattr(theory_rates, "measure", lambda _: results)
    arguments = ["-o", str(tmp_path / "rates.png")]
    theory_rates.main(arguments)
    assert (tmp_path / "rates.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(SystemExit):
        theory_rates.main(arguments)
