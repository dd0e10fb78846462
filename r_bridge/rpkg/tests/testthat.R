library(testthat)
library(dppflow)

test_check("dppflow")
