# Writes small_sample.json: clubSandwich's CR2 errors, degrees of freedom and joint tests.
# Run from this folder, after make_models.R: Rscript make_small_sample.R
# (needs clubSandwich and jsonlite)
suppressMessages({library(clubSandwich); library(jsonlite)})
long <- read.csv("models.csv")
copies <- lapply(split(long, long$.imp), function(d) within(d, {
  row <- seq_along(a) - 1
  centre <- floor(sqrt(row / 3))  # nine clusters of 3 to 48 rows
  arm <- centre %% 2
}))
of_copy <- function(d, formula, cluster, weighted) {
  d$weight <- if (weighted) d$w else 1
  fit <- lm(formula, d, weights = weight)
  V <- vcovCR(fit, cluster = d[[cluster]], type = "CR2")
  each <- coef_test(fit, V, test = "Satterthwaite")
  joint <- Wald_test(fit, constrain_zero(c("a", "b")), V, test = "HTZ")
  # In this form, the slope of a is the sum of the two slopes.
  other <- lm(update(formula, . ~ . - b + I(b - a)), d, weights = weight)
  sum <- coef_test(other, "CR2", cluster = d[[cluster]], test = "Satterthwaite")[2, ]
  list(estimate = each$beta, std_error = each$SE, df = each$df_Satt, joint = joint$p_val,
       sum = c(sum$SE, sum$df_Satt))
}
answers <- list(version = format(packageVersion("clubSandwich")))
cases <- list(
  centres = list(linear ~ a + b + arm, "centre"),
  rows = list(linear ~ a + b + arm, "row"),
  fixed = list(linear ~ a + b + factor(centre), "centre")
)
for (name in names(cases)) for (weights in c("equal", "survey")) {
  answers[[name]][[weights]] <- unname(lapply(
    copies, of_copy, cases[[name]][[1]], cases[[name]][[2]], weights == "survey"
  ))
}
writeLines(toJSON(answers, digits = 10, auto_unbox = TRUE, pretty = TRUE), "small_sample.json")
