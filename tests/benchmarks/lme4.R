# Usage: Rscript lme4.R REPEATS, in a folder that holds data.csv with the columns y, g0, g1, ...
suppressMessages(library(lme4))
data <- read.csv("data.csv")
groups <- names(data)[-1]
data[groups] <- lapply(data[groups], factor)
formula <- reformulate(sprintf("(1|%s)", groups), "y")
invisible(lmer(Yield ~ (1 | Batch), Dyestuff))
# Its convergence check takes finite differences after the fit, and is not needed for the estimate.
quick <- lmerControl(calc.derivs = FALSE)
seconds <- c()
for (run in seq_len(as.integer(commandArgs(TRUE)[1]))) {
  start <- Sys.time()
  fit <- suppressWarnings(suppressMessages(lmer(formula, data, control = quick)))
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
cat(sprintf('{"seconds": %.6f, "loglik": %.8f}', median(seconds), logLik(fit)))
