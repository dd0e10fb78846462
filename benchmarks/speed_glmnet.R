# cv.glmnet for the speed benchmark, in the manner of speed_methods.py.
#
#   Rscript speed_glmnet.R FOLDER P M CLOCK

arguments <- commandArgs(TRUE)
suppressMessages(library(glmnet))

read_matrix <- function(name, columns) {
  path <- file.path(arguments[1], name)
  matrix(readBin(path, "double", file.size(path) / 8), ncol = as.integer(columns))
}

running <- file.path(arguments[1], "running")
x <- read_matrix("X", arguments[2])
y <- read_matrix("Y", arguments[3])
clocks <- if (arguments[4] == "cpu") c("user.self", "sys.self") else "elapsed"
times <- numeric()
while (sum(times) < 2 && length(times) < 50) {
  set.seed(0)
  file.create(running)
  spent <- system.time(fit <- cv.glmnet(x, y, family = "mgaussian", nfolds = 5, nlambda = 30))
  unlink(running)
  times <- c(times, sum(spent[clocks]))
}
predicted <- predict(fit, read_matrix("new_X", arguments[2]), s = "lambda.min")[, , 1]
error <- mean((predicted - read_matrix("new_Y", arguments[3]))^2)
writeLines(
  sprintf('{"seconds": %g, "error": %g}', min(times), error),
  file.path(arguments[1], "result.json")
)
