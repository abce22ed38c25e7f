# Writes designs.json: survey's answers for stages, lonely strata and negative replicate weights.
# Run from this folder, after make_models.R: Rscript make_designs.R
# (needs mitools, survey and jsonlite)
suppressMessages({library(mitools); library(survey); library(survival); library(jsonlite)})
long <- read.csv("models.csv")
copies <- lapply(split(long, long$.imp), function(d) within(d, {
  row <- seq_along(a) - 1
  unit <- 10 * stratum + psu
  household <- row %/% 2
  lonelier <- ifelse(psu == 6 & stratum > 2, stratum + 2, stratum)
  # It misses a cluster, a whole stratum, and one of the two lonely strata.
  inside <- b > -0.5 & unit != 11 & stratum != 2 & unit != 36
}))
answers <- list(version = format(packageVersion("survey")))
record <- function(name, build, models) for (domain in c("all", "subpopulation")) {
  built <- lapply(copies, build)
  if (domain != "all") built <- lapply(built, function(design) subset(design, inside))
  for (model in names(models)) {
    fits <- lapply(built, models[[model]])
    pooled <- MIcombine(lapply(fits, function(f) c(coef(f))), lapply(fits, function(f) unclass(vcov(f))))
    answers[[name]][[domain]][[model]] <<- list(
      estimate = unname(coef(pooled)), std_error = unname(sqrt(diag(vcov(pooled))))
    )
  }
}

models <- list(
  linear = function(design) svyglm(linear ~ a + b, design),
  logistic = function(design) svyglm(logistic ~ a + b, design, family = quasibinomial(), control = glm.control(1e-14, 50)),
  cox = function(design) svycoxph(Surv(time, status) ~ a + b, design)
)
record("stages", function(d) svydesign(~unit + household, weights = ~w, data = d), models)
record("stages_in_strata", function(d) svydesign(~psu + household, strata = ~stratum, weights = ~w, data = d, nest = TRUE), models)
record("restarting", function(d) svydesign(~interaction(stratum, psu), weights = ~w, data = d), models)
for (policy in c("certainty", "average", "adjust")) {
  options(survey.lonely.psu = policy)
  record(policy, function(d) svydesign(~psu, strata = ~lonelier, weights = ~w, data = d, nest = TRUE), models)
}

# R's model fitters refuse negative weights, so survey is given each weighted likelihood to solve.
signed <- function(d) sapply(1:8, function(r) {
  d$w * ifelse((d$row + 3 * r) %% 37 == 0, -0.5, ifelse((d$row * r + d$row %/% 11) %% 3 == 0, 1.6, 0.7))
})
each_row <- function(f) function(d, w) {
  X <- cbind(1, d$a, d$b)
  function(theta) sum(w * f(theta, X, d))
}
efron <- function(d, w) {
  events <- which(d$status == 1 & w != 0); times <- d$time[events]
  gone <- (ave(times, times, FUN = seq_along) - 1) / ave(times, times, FUN = length)
  at_risk <- outer(times, d$time, "<=") - gone * t(t(outer(times, d$time, "==")) * d$status)
  mean_weight <- ave(w[events], times)
  function(theta) {
    eta <- theta[1] * d$a + theta[2] * d$b
    sum(w[events] * eta[events]) - sum(mean_weight * log(abs(at_risk %*% (w * exp(eta)))))
  }
}
likelihoods <- list(
  linear = each_row(function(t, X, d) -(d$linear - X %*% t)^2),
  logistic = each_row(function(t, X, d) dbinom(d$logistic, 1, plogis(X %*% t), log = TRUE)),
  poisson = each_row(function(t, X, d) dpois(d$grade, exp(X %*% t), log = TRUE)),
  gamma = each_row(function(t, X, d) -d$count * exp(-X %*% t) - X %*% t),
  multinomial = each_row(function(t, X, d) {
    eta <- cbind(0, X %*% matrix(t, 3))
    eta[cbind(seq_along(d$a), d$count)] - log(rowSums(exp(eta)))
  }),
  ordinal = each_row(function(t, X, d) {
    cuts <- c(-Inf, t[3:5], Inf); eta <- X[, -1] %*% t[1:2]
    log(plogis(cuts[d$grade + 2] - eta) - plogis(cuts[d$grade + 1] - eta))
  }),
  cox = efron
)
starts <- list(multinomial = rep(0, 6), ordinal = c(0.5, 0.3, -1, 0.3, 1.5), cox = c(0.4, 0.3))
newton <- function(f, theta) {
  for (i in 1:50) {
    slope <- apply(1e-5 * diag(length(theta)), 1, function(h) (f(theta + h) - f(theta - h)) / 2e-5)
    step <- solve(optimHess(theta, f), slope)
    theta <- theta - step
    if (max(abs(step)) < 1e-8) return(theta)
  }
  stop("no root")
}
solvers <- sapply(names(likelihoods), function(model) function(design) {
  start <- if (model %in% names(starts)) starts[[model]] else rep(0, 3)
  withReplicates(design, function(w, d) newton(likelihoods[[model]](d, as.numeric(w)), start))
})
record("negative", function(d) svrepdesign(
  data = d, repweights = signed(d), weights = ~w, type = "other", scale = 0.5, rscales = rep(1, 8), mse = TRUE
), solvers)
writeLines(toJSON(answers, digits = 10, auto_unbox = TRUE, pretty = TRUE), "designs.json")
