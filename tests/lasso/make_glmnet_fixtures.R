# Writes glmnet's answers for tests/lasso/test_peers.py, on synthetic data.
# From the repository's root, with the R packages glmnet and jsonlite:
#   Rscript tests/lasso/make_glmnet_fixtures.R
suppressMessages(library(glmnet))
set.seed(1)
n <- 160
p <- 10
X <- matrix(rnorm(n * p), n) + 0.6 * rnorm(n)
X[, 6:10] <- X[, 6:10] > 0.7
X <- round(sweep(X, 2, c(1, 10, 0.1, rep(1, 7)), "*"), 3)
eta <- drop(X %*% c(0.6, -0.05, 4, 0, 0, 0.8, 0, 0, -0.5, 0))
offset <- round(rnorm(n, sd = 0.4), 3)
weight <- round(runif(n, 0.2, 3), 2)
factor <- c(0, 2, 0.5, rep(1, 7))
fold <- rep_len(1:10, n)
outcomes <- list(
  gaussian = round(eta + offset + rnorm(n), 3),
  binomial = rbinom(n, 1, plogis(eta + offset)),
  poisson = rpois(n, exp(eta + offset))
)

cases <- list()
for (family in names(outcomes)) for (kind in c("plain", "weighted", "elastic")) {
  y <- outcomes[[family]]
  options <- list(x = X, family = family, thresh = 1e-13, maxit = 1e7)
  if (kind == "weighted") options <- c(options, list(offset = offset, weights = weight, penalty.factor = factor))
  if (kind == "elastic") options$alpha <- 0.4
  # glmnet divides a Gaussian ridge term by the outcome's spread, so give it a spread of 1.
  if (kind == "elastic" && family == "gaussian") y <- y / sqrt(mean((y - mean(y))^2))
  options$y <- y
  top <- do.call(glmnet, options)$lambda[1]
  options$lambda <- top * 0.8^(0:21)
  cv <- do.call(cv.glmnet, c(options, list(foldid = fold, type.measure = "deviance")))
  cases[[paste(family, kind)]] <- list(
    y = y, lambdas = options$lambda, coefs = t(as.matrix(cv$glmnet.fit$beta)),
    intercepts = unname(cv$glmnet.fit$a0), cv_loss = cv$cvm, cv_se = cv$cvsd,
    min = cv$lambda.min, "1se" = cv$lambda.1se
  )
}
jsonlite::write_json(
  list(glmnet = as.character(packageVersion("glmnet")), X = X, offset = offset, weight = weight,
       factor = factor, fold = fold, cases = cases),
  "tests/fixtures/glmnet.json", digits = I(9), auto_unbox = TRUE
)
