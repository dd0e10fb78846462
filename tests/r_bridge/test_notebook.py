import numpy as np
from numpy.testing import assert_allclose

import dppflow
import r_bridge
from r_bridge import embedded


def in_r(code):
    """Run code at R's top level, as a notebook's cell does."""
    r = embedded.start()
    return r.evalr(code, envir=r.globalenv)


def test_expose_defines_the_functions_without_reticulate(rpy2, planted, tmp_path):
    X, Y = planted
    X.to_csv(tmp_path / "x.csv")
    Y.to_csv(tmp_path / "y.csv")
    r_bridge.expose()
    r_bridge.expose()
    coef = in_r(f"""
        x <- as.matrix(read.csv("{tmp_path}/x.csv", row.names = 1))
        fit <- cv.dpp(x, "{tmp_path}/y.csv", search = "paper", seed = 3)
        coef(fit)""")
    expected = dppflow.DPPCV(search="paper", random_state=3).fit(X, Y)
    assert_allclose(np.reshape(list(coef), (12, 8)), expected.coef_, rtol=0, atol=1e-10)
    assert list(in_r("colnames(predict(fit, x))")) == list(Y.columns)
    assert "Rank" in " ".join(in_r("capture.output(summary(fit))"))
    refusal = in_r("tryCatch(dpp(x, x, rank = 2.5), dppflow_error = conditionMessage)")
    assert refusal[0].startswith("rank is 2.5")
    assert not in_r('isNamespaceLoaded("reticulate")')[0]
    assert in_r('sum(search() == "dppflow")')[0] == 1
