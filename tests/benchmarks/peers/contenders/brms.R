# brms with rstan. It reads the job and reports its calls in the format of calls.py.

suppressPackageStartupMessages(library(brms))

job <- jsonlite::fromJSON(commandArgs(trailingOnly = TRUE)[1])
table <- read.csv(job$table)
now <- function() proc.time()[["elapsed"]]

# Debian's BH package holds no headers and relies on the system's.
if (!dir.exists(file.path(rstan::rstan_options("boost_lib"), "boost"))) {
  invisible(rstan::rstan_options(boost_lib = "/usr/include"))
}

# brm() compiles and samples in one step, so the compiler is timed from inside.
clock <- new.env()
invisible(suppressMessages(trace(
  "stan_model",
  tracer = function() clock$started <- now(),
  exit = function() clock$compiling <- clock$compiling + now() - clock$started,
  where = asNamespace("rstan"), print = FALSE
)))

sample_model <- function(previous, seed) {
  iter <- job$warmup + job$draws
  if (is.null(previous)) {
    return(brm(
      as.formula(job$model$formula), table, family = brmsfamily(job$model$family),
      chains = job$chains, cores = job$cores, iter = iter, warmup = job$warmup,
      seed = seed, refresh = 0, backend = "rstan"
    ))
  }
  update(
    previous, recompile = FALSE,
    chains = job$chains, cores = job$cores, iter = iter, warmup = job$warmup,
    seed = seed, refresh = 0
  )
}

summarise_fit <- function(fit) {
  # bs_ is a smooth's unpenalized part, which is a spline weight in the product too.
  draws <- as_draws_array(fit, variable = "^(b_|sd_|sds_|shape$)", regex = TRUE)
  rows <- posterior::summarise_draws(draws, "mean", "sd", "ess_bulk", "rhat")
  data.frame(
    name = sub("^b_", "", rows$variable), mean = as.numeric(rows$mean), sd = as.numeric(rows$sd),
    ess_bulk = as.numeric(rows$ess_bulk), r_hat = as.numeric(rows$rhat)
  )
}

versions <- sapply(c("brms", "rstan"), function(name) format(packageVersion(name)), simplify = FALSE)
fit <- NULL
for (seed in job$seeds) {
  first <- is.null(fit)
  clock$compiling <- 0
  start <- now()
  fit <- sample_model(fit, seed)
  parameters <- summarise_fit(fit)
  divergences <- rstan::get_num_divergent(fit$fit)
  seconds <- now() - start
  stopifnot("only the first call compiles" = first == (clock$compiling > 0))
  result <- list(
    seed = seed, seconds = seconds, seconds_without_compiling = seconds - clock$compiling,
    divergences = divergences, parameters = parameters, versions = versions
  )
  json <- jsonlite::toJSON(result, auto_unbox = TRUE, digits = NA, na = "null")
  cat("\nBENCHMARK ", json, "\n", sep = "")
  flush(stdout())
}
