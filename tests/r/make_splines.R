# Writes splines.json: the knots and bases of splines::ns, inside and beyond the range of x.
# Run from this folder: Rscript make_splines.R (needs jsonlite)
suppressMessages({library(splines); library(jsonlite)})
set.seed(1)
x <- round(exp(rnorm(60, 0.3, 0.7)), 1)
tied <- c(1:10, rep(11, 38), 12:23)
at <- c(-1, 0.35, 0.9, 1.6, 3, 11, 15, 30)
# Each basis is named by the term that gives it in a formula of sksmi.
bases <- list(
  "ns(x, 1)" = ns(x, 1),
  "ns(x, 2)" = ns(x, 2),
  "ns(x, df=3)" = ns(x, df = 3),
  "ns(x, df=6)" = ns(x, df = 6),
  "ns(tied, df=3)" = ns(tied, df = 3),
  "ns(x, knots=[2, 1])" = ns(x, knots = c(1, 2)),
  "ns(x, 4, lower_bound=0.5, upper_bound=3)" = ns(x, 4, Boundary.knots = c(0.5, 3))
)
answers <- lapply(bases, function(basis) list(
  knots = unname(sort(c(attr(basis, "knots"), attr(basis, "Boundary.knots")))),
  columns = t(matrix(predict(basis, at), length(at)))
))
writeLines(toJSON(list(x = x, tied = tied, at = at, terms = answers), digits = 12, pretty = TRUE),
           "splines.json")
