# Writes models.csv and models.json: R's answers for Cox, ordinal and survey models.
# Run from this folder: Rscript make_models.R
# (needs mice, mitools, survey, survival, MASS and jsonlite)
suppressMessages({
  library(mice); library(mitools); library(survey); library(survival); library(MASS); library(jsonlite)
})
set.seed(2)
n <- 240
stratum <- rep(1:4, each = 60); psu <- rep(rep(1:6, each = 10), 4)
shared <- rnorm(24)[(stratum - 1) * 6 + psu]
a <- rnorm(n); b <- 0.5 * a + rnorm(n) + 0.5 * shared
g <- sample(c("u", "v", "w"), n, replace = TRUE)
eta <- 0.5 * a + 0.3 * b + 0.4 * (g == "v") + 0.5 * shared
base <- data.frame(
  a = round(a, 2), b = round(b, 2), g, stratum, psu,
  lone = ifelse(stratum == 4 & psu == 6, 5, stratum),
  w = round(runif(n, 0.5, 3), 1), count = sample(1:3, n, replace = TRUE), o = round(rnorm(n, 0, 0.3), 1),
  linear = round(eta + rnorm(n), 2), logistic = rbinom(n, 1, plogis(eta)),
  time = ceiling(6 * rexp(n, exp(eta))), status = rbinom(n, 1, 0.75),
  grade = findInterval(eta + rlogis(n), c(-1, 0.3, 1.5))
)
gaps <- matrix(runif(2 * n) < 0.25, n)
copies <- lapply(1:3, function(i) {
  copy <- base
  copy$b[gaps[, 1]] <- round(0.5 * b + rnorm(n), 2)[gaps[, 1]]
  copy$g[gaps[, 2]] <- sample(c("u", "v", "w"), sum(gaps[, 2]), replace = TRUE)
  copy
})
write.csv(do.call(rbind, Map(cbind, .imp = 1:3, copies)), "models.csv", row.names = FALSE, quote = FALSE)
one <- copies[[1]]
errors <- function(fit) unname(sqrt(diag(vcov(fit))))
pooled <- function(fits) {
  table <- summary(pool(as.mira(fits)))
  list(estimate = table$estimate, std_error = table$std.error, df = table$df, pvalue = table$p.value)
}
answers <- list(versions = sapply(c("mice", "survey", "survival", "MASS"), function(p) format(packageVersion(p)), simplify = FALSE))

exact <- coxph.control(eps = 1e-12, toler.chol = 1e-14, iter.max = 50)
for (ties in c("efron", "breslow")) for (full in c(FALSE, TRUE)) {
  formula <- if (full) Surv(time, status) ~ a + b + g + strata(stratum) + offset(o) else Surv(time, status) ~ a + b + g
  one$used <- if (full) one$w else 1
  fit <- coxph(formula, one, weights = used, ties = ties, robust = FALSE, control = exact)
  curves <- summary(survfit(fit, one[c(1, 100), ]), times = c(1, 4, 9))$surv
  answers$cox[[paste0(ties, if (full) "-full" else "-plain")]] <- list(
    estimate = unname(coef(fit)), std_error = errors(fit), log_likelihood = fit$loglik[2],
    lr = 2 * diff(fit$loglik), score = fit$score, concordance = fit$concordance[["concordance"]],
    robust = errors(update(fit, robust = TRUE)), curves = if (full) curves else c(curves)
  )
}
answers$cox$pooled <- pooled(lapply(copies, function(d) coxph(Surv(time, status) ~ a + b + g + strata(stratum), d, control = exact)))

tight <- list(reltol = 1e-15, maxit = 1000)
for (full in c(FALSE, TRUE)) {
  formula <- if (full) factor(grade) ~ a + b + g + offset(o) else factor(grade) ~ a + b + g
  one$used <- if (full) one$count else 1
  fit <- polr(formula, one, weights = used, Hess = TRUE, control = tight)
  answers$ordinal[[if (full) "full" else "plain"]] <- list(
    estimate = unname(c(coef(fit), fit$zeta)), std_error = errors(fit),
    log_likelihood = c(logLik(fit)), probabilities = unname(fit$fitted.values[1:2, ])
  )
}
answers$ordinal$pooled <- pooled(lapply(copies, function(d) polr(factor(grade) ~ a + b + g, d, Hess = TRUE, control = tight)))

# The jackknife's weights, which the tests build in the same way.
jackknife <- function(d) {
  units <- unique(d[c("stratum", "psu")])
  sapply(seq_len(24), function(r) d$w * ifelse(d$stratum != units$stratum[r], 1, (d$psu != units$psu[r]) * 6 / 5))
}
nested <- function(d, strata = ~stratum) svydesign(~psu, strata = strata, weights = ~w, data = d, nest = TRUE)
replicated <- function(d) svrepdesign(data = d, repweights = jackknife(d), weights = ~w, type = "other", scale = 5 / 6, rscales = rep(1, 24), mse = TRUE)
designs <- list(
  stratified = function(d) svydesign(~1, strata = ~stratum, weights = ~w, data = d),
  clustered = function(d) svydesign(~interaction(stratum, psu), weights = ~w, data = d),
  nested = nested,
  subpopulation = function(d) subset(nested(d), b > -0.5 & !(stratum == 1 & psu == 1)),
  adjust = function(d) nested(d, ~lone),
  remove = function(d) nested(d, ~lone),
  replicates = replicated,
  replicates_subpopulation = function(d) subset(replicated(d), b > -0.5 & !(stratum == 1 & psu == 1))
)
models <- list(
  linear = function(design) svyglm(linear ~ a + b + group, design),
  logistic = function(design) svyglm(logistic ~ a + b + group, design, family = quasibinomial(), control = glm.control(1e-14, 50)),
  cox = function(design) svycoxph(Surv(time, status) ~ a + b + group, design)
)
# A column named g would hide a variable inside svyglm.
renamed <- lapply(copies, function(d) setNames(d, sub("^g$", "group", names(d))))
for (name in names(designs)) for (model in names(models)) {
  options(survey.lonely.psu = if (name %in% c("adjust", "remove")) name else "fail")
  built <- lapply(renamed, designs[[name]])
  combined <- MIcombine(lapply(built, models[[model]]))
  answers$survey[[name]][[model]] <- list(
    estimate = unname(coef(combined)), std_error = errors(combined), df = min(sapply(built, degf))
  )
}
writeLines(toJSON(answers, digits = 10, auto_unbox = TRUE, pretty = TRUE), "models.json")
