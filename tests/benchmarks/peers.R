# Runs one R peer on data that the benchmark wrote, and writes its time and its draws beside them.
# Usage: Rscript peers.R <case> <folder>
arguments <- commandArgs(trailingOnly = TRUE)
case <- arguments[1]
folder <- arguments[2]
data <- read.csv(file.path(folder, "data.csv"))
set.seed(1)

timed <- function(work) {
  seconds <- system.time(capture.output(result <- work))[["elapsed"]]
  writeLines(format(seconds), file.path(folder, "seconds.txt"))
  result
}
keep <- function(draws) write.csv(as.matrix(draws), file.path(folder, "draws.csv"), row.names = FALSE)
ozone <- function(model, iterations) spT.Gibbs(
  o8hrmax ~ cMAXTMP + WDSP + RH, data = data, model = model, coords = ~ lon + lat, scale.transform = "SQRT",
  spatial.decay = spT.decay(Gamm(2, 1), tuning = 0.1), nItr = iterations, nBurn = 3000
)

if (case %in% c("new_york_gp", "new_york_ar")) {
  library(spTimer)
  keep(coda::as.mcmc(timed(ozone(toupper(sub("new_york_", "", case)), 13000))))
} else if (case %in% c("simulation_gp", "simulation_ar")) {
  library(spTimer)
  keep(coda::as.mcmc(timed(spT.Gibbs(
    z ~ 1, data = data, model = toupper(sub("simulation_", "", case)), coords = ~ x + y,
    distance.method = "euclidean", spatial.decay = spT.decay(Gamm(2, 1), tuning = 0.1), nItr = 2500, nBurn = 500
  ))))
} else if (case == "prediction") {
  library(spTimer)
  capture.output(fit <- ozone("GP", 4000))
  cells <- read.csv(file.path(folder, "target.csv"))
  invisible(timed(predict(fit, newdata = cells, newcoords = ~ lon + lat)))
} else if (startsWith(case, "varying")) {
  library(spTDyn)
  formula <- switch(case,
    varying_space = o8hrmax ~ cMAXTMP + sp(cMAXTMP) + WDSP + RH,
    varying_time = o8hrmax ~ cMAXTMP + tp(WDSP) + RH,
    varying_both = o8hrmax ~ cMAXTMP + sp(cMAXTMP) + tp(WDSP) + RH
  )
  fit <- timed(GibbsDyn(
    formula, data = data, coords = ~ lon + lat, scale.transform = "SQRT",
    spatial.decay = decay(Gamm(2, 1), tuning = 0.1), nItr = 13000, nBurn = 3000
  ))
  keep(cbind(t(fit$betap), fit$sig2ep, fit$sig2etap, fit$phip))
} else if (case == "new_england") {
  library(spBayes)
  steps <- 24
  wide <- as.data.frame(matrix(data$temperature, ncol = steps, byrow = TRUE))
  first <- data[seq(1, nrow(data), steps), ]
  wide$elev <- first$elev
  each <- function(value) rep(value, steps)
  fit <- timed(spDynLM(
    lapply(paste0("V", 1:steps, " ~ elev"), as.formula), data = wide, coords = cbind(first$x, first$y),
    starting = list(beta = rep(0, 2 * steps), phi = each(3 / 323), sigma.sq = each(2), tau.sq = each(1), sigma.eta = diag(0.01, 2)),
    tuning = list(phi = each(5)),
    priors = list(
      beta.0.Norm = list(c(0, 0), diag(1000, 2)), phi.Unif = list(each(3 / (0.9 * 646.46)), each(3 / (0.05 * 646.46))),
      sigma.sq.IG = list(each(2), each(10)), tau.sq.IG = list(each(2), each(5)), sigma.eta.IW = list(2, diag(0.001, 2))
    ),
    cov.model = "exponential", n.samples = 40000, get.fitted = TRUE, verbose = FALSE
  ))
  keep(cbind(fit$p.beta.samples, fit$p.theta.samples)[-(1:10000), ])
} else if (case == "los_angeles") {
  library(SpatioTemporal)
  data(mesa.model)
  count <- loglikeSTdim(mesa.model)$nparam.cov
  starts <- cbind(c(rep(2, count - 1), 0), c(rep(c(1, -3), 4), -3, 0))
  invisible(timed(estimate(mesa.model, starts, type = "p", hessian.all = TRUE)))
}
