"""Row-wise penalised least squares."""
