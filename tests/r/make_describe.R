# Writes describe.json: survey's means, shares and variances, pooled by mitools.
# Run from this folder, after make_models.R: Rscript make_describe.R
# (needs mitools, survey and jsonlite)
suppressMessages({library(mitools); library(survey); library(jsonlite)})
long <- read.csv("models.csv", stringsAsFactors = TRUE)
# The groups are cut from an imputed column, so their members differ between the copies.
copies <- lapply(split(long, long$.imp), function(d) within(d, high <- b > 0))
replicates <- function(d) sapply(1:6, function(r) d$w * (d$psu != r) * 1.2)
designs <- list(
  rows = function(d) svydesign(~1, weights = ~w, data = d),
  clusters = function(d) svydesign(~psu, strata = ~stratum, weights = ~w, data = d, nest = TRUE),
  replicates = function(d) svrepdesign(
    data = d, repweights = replicates(d), weights = ~w, type = "other", scale = 5 / 6,
    rscales = rep(1, 6), mse = TRUE
  )
)
pooled <- function(built) {
  means <- MIcombine(lapply(built, function(design) svymean(~a + b + g, design)))
  variances <- sapply(built, function(design) c(coef(svyvar(~a, design)), coef(svyvar(~b, design))))
  list(mean = unname(coef(means)), std_error = unname(sqrt(diag(vcov(means)))),
       sd = unname(sqrt(rowMeans(variances))))
}
answers <- list(version = format(packageVersion("survey")))
for (name in names(designs)) {
  built <- lapply(copies, designs[[name]])
  answers[[name]] <- list(
    all = pooled(built),
    low = pooled(lapply(built, function(design) subset(design, !high))),
    high = pooled(lapply(built, function(design) subset(design, high)))
  )
}
writeLines(toJSON(answers, digits = 10, auto_unbox = TRUE, pretty = TRUE), "describe.json")
