# The R side of imputer_calibration.py and real_populations.py:
#   Rscript imputer_rivals.R IMPUTER PATH [FAMILY FORMULA]
# It replaces the tables in PATH by their copies, and prints the mean seconds for one table.
args <- commandArgs(trailingOnly = TRUE)
package <- if (args[1] %in% c("pmm", "cart")) "mice" else args[1]
suppressMessages({library(package, character.only = TRUE); library(survival)})
set.seed(1)

with_mice <- function(method = NULL) function(data) {
  if (args[3] == "cox") data$hazard <- nelsonaalen(data, y, event)
  predictors <- make.predictorMatrix(data)
  if (args[3] == "cox") predictors[, "y"] <- 0
  complete(mice(data, m = 5, method = method, predictorMatrix = predictors, printFlag = FALSE), "all")
}

imputers <- list(
  mice = with_mice(),
  pmm = with_mice("pmm"),
  cart = with_mice("cart"),
  smcfcs = function(data) {
    type <- c(linear = "lm", logistic = "logistic", poisson = "poisson", cox = "coxph")[[args[3]]]
    smcfcs(data, type, args[4], ifelse(colSums(is.na(data)) > 0, "norm", ""), m = 5)$impDatasets
  },
  jomo = function(data) {
    known <- data.frame(one = 1, z = data$z)
    long <- jomo(data[c("x", "y")], X = known, clus = data["cluster"], nimp = 10, nburn = 200, nbetween = 50, output = 0)
    lapply(1:10, function(i) cbind(data[c("cluster", "z")], long[long$Imputation == i, c("x", "y")]))
  }
)

tables <- split(read.csv(args[2]), ~table)
seconds <- system.time(
  copies <- lapply(tables, function(data) {
    capture.output(own <- suppressWarnings(imputers[[args[1]]](data[-1])))
    do.call(rbind, Map(cbind, table = data$table[1], .imp = seq_along(own), lapply(own, `[`, names(data)[-1])))
  })
)[["user.self"]]
write.csv(do.call(rbind, copies), args[2], row.names = FALSE)
cat("\n", seconds / length(tables), "\n")
