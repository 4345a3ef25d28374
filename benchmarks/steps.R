# Search a step-selection model's scale. Prints the median CPU seconds and the log-likelihood.
library(survival)
folder <- commandArgs(TRUE)[1]
wells <- read.csv(file.path(folder, "wells.csv"))
steps <- read.csv(file.path(folder, "steps.csv"))
distance <- sqrt(outer(steps$x, wells$x, "-")^2 + outer(steps$y, wells$y, "-")^2)
pairs <- Matrix::Matrix(distance * (distance <= 3000), sparse = TRUE)

likelihood <- function(scale) {
  pairs@x <- exp(-pairs@x / scale)
  steps$near <- Matrix::rowSums(pairs)
  clogit(used ~ near + strata(step), steps, method = "breslow")$loglik[2]
}
search <- function() optimize(likelihood, c(100, 2000), maximum = TRUE, tol = 1)$objective

best <- search()
seconds <- replicate(3, sum(system.time(search())[c("user.self", "sys.self")]))
cat(median(seconds), format(best, digits = 12), "\n")
