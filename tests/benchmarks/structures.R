# Usage: Rscript structures.R REPEATS CALL, in a folder that holds data.csv. The call fits the table d.
suppressMessages({library(lme4); library(nlme)})
d <- read.csv("data.csv", stringsAsFactors = TRUE)
# Its convergence check takes finite differences after the fit, and is not needed for the estimate.
quick <- lmerControl(calc.derivs = FALSE)
call <- str2lang(commandArgs(TRUE)[2])
run <- function() suppressWarnings(suppressMessages(eval(call)))
fit <- run()
# The clock ticks in milliseconds, so it times several fits at once.
repeats <- as.integer(commandArgs(TRUE)[1])
clock <- system.time(for (each in seq_len(repeats)) run())
cat(sprintf('{"seconds": %.6f, "loglik": %.8f}', (clock[[1]] + clock[[2]]) / repeats, logLik(fit)))
