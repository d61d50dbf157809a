# Times the R peers for peers.py. Arguments: the job, a folder with the inputs, and a step count.
# Prints seconds on its last line.
arguments <- commandArgs(trailingOnly = TRUE)
job <- arguments[1]
read <- function(name) unname(as.matrix(read.table(file.path(arguments[2], name))))
steps <- as.integer(arguments[3])
y <- as.vector(read("y"))
alpha <- as.vector(read("alpha"))
S <- read("S")

seconds <- function(call) {
  system.time(suppressMessages(suppressWarnings(capture.output(call))))[["elapsed"]]
}
# A difference of two runs, so that setting up is not counted. mapfit takes at least two steps.
per_step <- function(run) {
  all <- y
  y <<- head(all, 50)
  for (i in 1:3) seconds(run(2))  # R loads and compiles code on its first calls
  y <<- all
  (seconds(run(2 + steps)) - seconds(run(2))) / steps
}

mapfit_run <- function(start) function(count) {
  result <- mapfit::phfit.point(start(), y, initialize = FALSE, maxiter = count, abstol = 0, reltol = 0)
  stopifnot(result$iter == count)
}
matrixdist_run <- function(methods) function(count) {
  matrixdist::fit(matrixdist::ph(alpha, S), y, stepsEM = count, methods = methods, every = 1e9)
}

result <- switch(job,
  mapfit = per_step(mapfit_run(function() mapfit::ph(alpha = alpha, Q = S, xi = pmax(-rowSums(S), 0)))),
  mapfit_coxian = per_step(mapfit_run(function() {
    mapfit::cf1(alpha = rep(1 / nrow(S), nrow(S)), rate = sort(-diag(S)))
  })),
  matrixdist = per_step(matrixdist_run(c("RK", "RK"))),
  flexsurv_spline = seconds({  # the analysis `survival` of analyses.py, loading included
    library(flexsurv)
    rows <- survival::gbsg[seq_len(617), ]
    fit <- flexsurvspline(Surv(rfstime, status) ~ hormon + age + nodes, data = rows, k = 2)
    print(fit)
    new <- data.frame(hormon = 0:1, age = 50, nodes = 3)
    summary(fit, new, type = "median", ci = FALSE)
    summary(fit, new, type = "mean", ci = FALSE)
    summary(fit, new, type = "survival", t = 1825)
  }),
  matrixdist_pareto = seconds({  # loading the package included
    start <- matrixdist::iph(matrixdist::ph(alpha, S), gfun = "pareto", gfun_pars = 1)
    matrixdist::fit(start, y, stepsEM = steps, every = 1e9)
  })
)
cat("\n", result, "\n")
