# The R side of the benchmarks: Rscript rivals.R TASK PATH ARGUMENTS...
# Each task prints its median seconds, then its answer.
suppressMessages({library(mice); library(mitml); library(survey); library(mitools); library(survival)})
args <- commandArgs(trailingOnly = TRUE)

read_copies <- function() {
  size <- as.integer(args[3:5])
  cells <- array(readBin(args[2], "double", prod(size)), size[c(2, 3, 1)])
  names <- c(paste0("x", seq_len(size[3] - 1)), "y")
  lapply(seq_len(size[1]), function(i) setNames(as.data.frame(cells[, , i]), names))
}

timed <- function(task) {
  seconds <- c()
  for (i in seq_len(as.integer(tail(args, 1)))) seconds[i] <- system.time(answer <- task())[["elapsed"]]
  cat(median(seconds), answer, "\n")
}

if (args[1] == "blas") cat(extSoftVersion()[["BLAS"]])

if (args[1] == "d4") {
  copies <- as.mitml.list(read_copies())
  p <- ncol(copies[[1]]) - 1
  call <- switch(args[6], linear = "lm(%s)", logistic = "glm(%s, binomial)", poisson = "glm(%s, poisson)")
  fits <- function(q) {
    formula <- paste("y ~", paste0("x", seq_len(q), collapse = " + "))
    eval(str2lang(sprintf("with(copies, %s)", sprintf(call, formula))))
  }
  timed(function() testModels(fits(p), fits(p - 4), method = "D4")$test[1, "F.value"])
}

if (args[1] == "select") {  # forward, over groups of two columns
  copies <- read_copies()
  groups <- seq_len((ncol(copies[[1]]) - 1) / 2)
  fits <- function(chosen) {
    formula <- reformulate(c("1", sprintf("x%d", c(2 * chosen - 1, 2 * chosen))), "y")
    as.mira(lapply(copies, function(copy) glm(formula, binomial, copy)))
  }
  timed(function() {
    chosen <- c()
    current <- fits(chosen)
    while (length(left <- setdiff(groups, chosen))) {
      larger <- lapply(left, function(group) fits(c(chosen, group)))
      p <- sapply(larger, function(fit) D1(fit, current)$result[1, 4])
      if (min(p) >= as.numeric(args[6])) break
      chosen <- c(chosen, left[which.min(p)])
      current <- larger[[which.min(p)]]
    }
    sort(chosen) - 1
  })
}

if (args[1] == "impute") {
  data <- read.csv(args[2], na.strings = "", stringsAsFactors = TRUE)
  timed(function() {
    mice(data, m = as.integer(args[4]), maxit = as.integer(args[5]), printFlag = FALSE,
         defaultMethod = c(args[3], "logreg", "polyreg", "polr"))$m
  })
}

if (args[1] == "quickpred") {
  data <- read.csv(args[2], na.strings = "")
  timed(function() {
    mice(data, m = as.integer(args[3]), maxit = as.integer(args[4]), method = "norm", printFlag = FALSE,
         predictorMatrix = quickpred(data, include = "y"))$m
  })
}

if (args[1] == "cox") {  # the last two columns are the time and the event
  copies <- read_copies()
  p <- ncol(copies[[1]]) - 2
  formula <- reformulate(paste0("x", seq_len(p)), sprintf("Surv(x%d, y)", p + 1))
  timed(function() mean(sapply(copies, function(copy) coef(coxph(formula, copy))[[1]])))
}

if (args[1] == "replicates") {  # the features, the weight, the replicate weights, and y
  copies <- read_copies()
  p <- as.integer(args[7])
  formula <- reformulate(paste0("x", seq_len(p)), "y")
  family <- if (args[6] == "linear") gaussian() else quasibinomial()
  timed(function() {
    fits <- lapply(copies, function(copy) {
      design <- svrepdesign(data = copy[c(seq_len(p), ncol(copy))], weights = copy[[p + 1]],
                            repweights = copy[(p + 2):(ncol(copy) - 1)], type = "Fay", rho = 0.5, mse = TRUE)
      svyglm(formula, design, family = family)
    })
    sqrt(vcov(MIcombine(fits))[2, 2])
  })
}

if (args[1] == "smcfcs") {  # five copies, on its default rounds
  data <- read.csv(args[2])
  methods <- ifelse(colSums(is.na(data)) > 0, "norm", "")
  timed(function() {
    capture.output(suppressWarnings(smcfcs::smcfcs(data, args[3], args[4], methods, m = 5)))
    5
  })
}
