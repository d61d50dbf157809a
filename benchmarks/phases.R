# One fit by mapfit, for peers.py. Arguments: "cf1" or "herlang", the phases, and a file with a
# column of values or two of bounds. Prints the log-likelihood and CPU seconds on its last line.
arguments <- commandArgs(trailingOnly = TRUE)
phases <- as.integer(arguments[2])
rows <- read.table(arguments[3])
invisible(loadNamespace("mapfit"))
set.seed(1)

start <- if (arguments[1] == "cf1") mapfit::cf1(phases) else mapfit::herlang(phases)
# The default tries every partition of the phases: 627 of 20, and 204,226 of 50.
method <- if (phases <= 20) "all" else "increment"
if (ncol(rows) == 1) {
  fit <- function(...) mapfit::phfit.point(start, rows[[1]], ...)
  constant <- 0
} else {
  # The intervals must not overlap. mapfit's likelihood has the multinomial coefficient.
  breaks <- sort(unique(c(0, rows[[1]], rows[[2]])))
  counts <- tabulate(match(rows[[1]], breaks), length(breaks) - 1)
  fit <- function(...) mapfit::phfit.group(start, counts, breaks, ...)
  constant <- lfactorial(sum(counts)) - sum(lfactorial(counts))
}
# One set of shapes that fails ends the whole search. It is then run again with fewer components,
# and only the last try is timed.
result <- list(llf = NaN)
for (most in c(16, 8, 4, 2)) {
  took <- system.time(capture.output(tried <- try(silent = TRUE, suppressWarnings(
    fit(shape.method = method, ubound = min(phases, most))
  ))))
  if (!inherits(tried, "try-error")) {
    result <- tried
    break
  }
}
value <- result$llf - constant
if (arguments[1] == "herlang" && ncol(rows) == 2 && !is.null(result$model)) {
  # What it reports for intervals is above the likelihood of the model that it returns.
  model <- result$model
  below <- Vectorize(function(y) sum(model$mixrate() * pgamma(y, model$shape(), model$rate())))
  value <- sum(log(below(rows[[2]]) - below(rows[[1]])))
}
cat("\n", format(value, digits = 12), took[[1]] + took[[2]], "\n")
