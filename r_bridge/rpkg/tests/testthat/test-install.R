test_that("the Python package is asked for by its source, never by its name", {
  from <- function(...) own_source(list(RemoteSha = "abc1", ...), bundled = "")
  github <- function(...) from(RemoteType = "github", RemoteHost = "api.github.com", ...)
  expect_equal(
    github(RemoteUsername = "a", RemoteRepo = "b"),
    "git+https://github.com/a/b@abc1"
  )
  expect_equal(from(RemoteType = "xgit", RemoteUrl = "git@host:a"), "git+ssh://git@host/a@abc1")
  expect_equal(from(RemoteType = "git2r", RemoteUrl = "/srv/a"), "git+file:///srv/a@abc1")
  expect_null(from(RemoteType = "standard"))
  expect_null(from())
  folder <- file.path(tempfile(), "50%25 #1")
  dir.create(folder, recursive = TRUE)
  expect_match(own_source(bundled = folder), "^file:///[^/].*/50%2525%20%231$")
  expect_refusal(pip_source("dppflow"), "no registry")
})
