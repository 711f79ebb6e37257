# Fits one mixed model to train.csv in a folder, writes its means for test.csv, and prints seconds.
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[1])
peer <- arguments[2]
family <- arguments[3]
suppressMessages(if (peer == "mgcv") library(mgcv) else library(lme4))
train <- read.csv("train.csv")
test <- read.csv("test.csv")
train$site <- factor(train$site)
test$site <- factor(test$site, levels(train$site))
columns <- setdiff(names(train), c("site", "y"))
start <- proc.time()
if (peer == "mgcv") {
  curved <- sapply(train[columns], function(x) length(unique(x)) >= 10)
  terms <- ifelse(curved, sprintf("s(%s, bs = 'cs', k = 5)", columns), columns)
  formula <- reformulate(c(terms, "s(site, bs = 're')"), "y")
  fit <- bam(formula, family = if (family == "poisson") quasipoisson() else family, train, discrete = TRUE)
} else {
  random <- if (peer == "lme4, slopes") paste("(", paste(columns, collapse = "+"), "|| site)") else "(1 | site)"
  formula <- reformulate(c(columns, random), "y")
  fit <- if (family == "gaussian") {
    lmer(formula, train, control = lmerControl(calc.derivs = FALSE))
  } else {
    glmer(formula, train, family, nAGQ = 0, control = glmerControl(calc.derivs = FALSE))
  }
}
seconds <- sum((proc.time() - start)[1:2])
write(predict(fit, test, type = "response"), "mean.txt", ncolumns = 1)
cat(seconds)
