# Writes data.csv and reference.json, the answers of R that the tests compare with.
# Run from this folder: Rscript make_reference.R   (needs mice, mitml and jsonlite)
suppressMessages({library(mice); library(mitml); library(jsonlite)})
set.seed(1)
n <- 120
a <- rnorm(n); b <- 0.5 * a + rnorm(n); c <- rnorm(n)
data <- round(data.frame(
  a, b, c,
  linear = a + 0.3 * b + rnorm(n),
  logistic = rbinom(n, 1, plogis(0.8 * a + 0.5 * b)),
  poisson = rpois(n, exp(0.3 + 0.3 * a + 0.15 * b))
), 3)
data$g <- factor(sample(c("u", "v", "w"), n, replace = TRUE))
for (column in c("b", "c", "g")) data[runif(n) < 0.25, column] <- NA
imputed <- mice(data, m = 5, printFlag = FALSE)
write.csv(complete(imputed, "long", include = TRUE), "data.csv", row.names = FALSE, quote = FALSE)
copies <- mids2mitml.list(imputed)

answers <- list(versions = list(mice = format(packageVersion("mice")), mitml = format(packageVersion("mitml"))))
exact <- glm.control(epsilon = 1e-14)
fits <- list(
  linear = list(with(copies, lm(linear ~ a + b + c + g)), with(copies, lm(linear ~ a + c))),
  logistic = list(with(copies, glm(logistic ~ a + b + c + g, binomial, control = exact)),
                  with(copies, glm(logistic ~ a + c, binomial, control = exact))),
  poisson = list(with(copies, glm(poisson ~ a + b + c + g, stats::poisson, control = exact)),
                 with(copies, glm(poisson ~ a + c, stats::poisson, control = exact)))
)
for (family in names(fits)) {
  run <- function(...) as.list(testModels(fits[[family]][[1]], fits[[family]][[2]], ...)$test[1, ])
  tests <- list(
    D1 = run(method = "D1"),
    D1_reiter = run(method = "D1", df.com = n - 6),
    D2_wald = run(method = "D2", use = "wald"),
    D2_lr = run(method = "D2", use = "likelihood"),
    D4 = run(method = "D4")
  )
  if (family == "linear") tests$D3 <- run(method = "D3")
  pooled <- summary(pool(as.mira(unclass(fits[[family]][[1]]))), type = "all", conf.int = TRUE)
  pooled <- setNames(
    as.data.frame(pooled)[c("estimate", "std.error", "statistic", "df", "p.value", "2.5 %", "97.5 %", "riv", "fmi")],
    c("estimate", "std_error", "statistic", "df", "pvalue", "ci_low", "ci_high", "riv", "fmi")
  )
  answers[[family]] <- list(tests = tests, pooled = as.list(pooled))
}
writeLines(toJSON(answers, digits = 12, auto_unbox = TRUE, pretty = TRUE), "reference.json")
