# Usage: Rscript jags.R DRAWS WARMUP CHAINS SCALED, in a folder that holds data.csv with the columns y, g0, g1, ...
suppressMessages(library(rjags))
load.module("glm", quiet = TRUE)
sizes <- as.integer(commandArgs(TRUE))
data <- read.csv("data.csv")
groups <- names(data)[-1]
terms <- seq_along(groups)
# One prior, spelled two ways: the glm module's scaled gamma is a half-t on the SD, with its own sampler.
prior <- if (sizes[4] == 1) "precision[k] ~ dscaled.gamma(1, 3)" else "sd[k] ~ dt(0, 1, 3) T(0,)\nprecision[k] <- pow(sd[k], -2)"
code <- paste0(
  "model { mean ~ dnorm(0, 0.01)\n",
  sprintf("for (k in 1:%d) { %s }\n", length(groups) + 1, prior),
  paste0(sprintf("for (j in 1:%d) { u%d[j] ~ dnorm(0, precision[%d]) }\n", sapply(data[groups], max), terms, terms), collapse = ""),
  sprintf("for (i in 1:%d) { y[i] ~ dnorm(mean", nrow(data)),
  paste0(sprintf(" + u%d[%s[i]]", terms, groups), collapse = ""),
  sprintf(", precision[%d]) } }", length(groups) + 1)
)
seeds <- lapply(seq_len(sizes[3]), function(chain) list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = chain))
model <- jags.model(textConnection(code), as.list(data), seeds, n.chains = sizes[3], n.adapt = 0, quiet = TRUE)
time <- system.time({
  adapt(model, 0, end.adaptation = TRUE, progress.bar = "none")
  draws <- coda.samples(model, "precision", sizes[1] + sizes[2], progress.bar = "none")
})
write.csv(do.call(rbind, lapply(draws, function(chain) chain[-seq_len(sizes[2]), ])), "draws.csv", row.names = FALSE)
cat(sprintf('{"seconds": %.6f}', time[["user.self"]] + time[["sys.self"]]))
