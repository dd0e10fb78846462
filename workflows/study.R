# A study from R: does dppflow predict held-out samples as well as glmnet, and which predictors are
# stable? Usage: Rscript workflows/study.R X.csv Y.csv FOLDER
# The tables have one row a sample, with its id first, and no missing values: glmnet takes none.

library(dppflow)

arguments <- commandArgs(trailingOnly = TRUE)
if (length(arguments) != 3) {
  stop("Usage: Rscript study.R X.csv Y.csv FOLDER", call. = FALSE)
}
folder <- arguments[3]
if (file.exists(folder)) {
  stop(folder, " exists. Name a new folder for the results.", call. = FALSE)
}
read <- function(path) as.matrix(read.csv(path, row.names = 1, check.names = FALSE))
x <- read(arguments[1])
y <- read(arguments[2])
if (!setequal(rownames(x), rownames(y)) || anyNA(x) || anyNA(y)) {
  stop("X and Y must have the same sample ids, and no missing values.", call. = FALSE)
}
y <- scale(y[rownames(x), apply(y, 2, sd) > 0])

# Both methods are tuned on the same folds of three quarters of the samples.
set.seed(1)
test <- sample(nrow(x), nrow(x) %/% 4)
foldid <- sample(rep_len(1:5, nrow(x) - length(test)))
fits <- list(
  cv.dpp = cv.dpp(x[-test, ], y[-test, ], foldid = foldid),
  cv.glmnet = glmnet::cv.glmnet(
    x[-test, ], y[-test, ],
    family = "mgaussian", foldid = foldid, nlambda = 30
  )
)
predictions <- list(
  predict(fits$cv.dpp, x[test, ]),
  predict(fits$cv.glmnet, x[test, ], s = "lambda.min")[, , 1]
)
baseline <- sum(sweep(y[test, ], 2, colMeans(y[-test, ]))^2)
errors <- vapply(predictions, function(predicted) sum((y[test, ] - predicted)^2), numeric(1))
scores <- data.frame(method = names(fits), r2 = 1 - errors / baseline)
print(scores, digits = 3, row.names = FALSE)

fit <- stability_selection(cv.dpp(x, y))
print(summary(fit, top = 3))
frequency <- sort(fit$stability$predictors, decreasing = TRUE)
stable <- data.frame(predictor = names(frequency), frequency)
stable <- stable[frequency >= fit$stability$threshold, ]

dir.create(folder, recursive = TRUE)
write.csv(scores, file.path(folder, "scores.csv"), row.names = FALSE)
write.csv(stable, file.path(folder, "stable_predictors.csv"), row.names = FALSE)
write_dpp(fit, file.path(folder, "model.zarr"))
pdf(file.path(folder, "plots.pdf"))
for (type in c("cv", "coefficients", "stability")) plot(fit, type)
invisible(dev.off())
