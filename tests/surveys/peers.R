# Writes schools.csv and peers.csv beside this file, from R's survey package 4.1: Rscript peers.R
# The schools are its apiclus1 and apistrat, Thomas Lumley's samples from the California Department
# of Education's Academic Performance Index of 2000.
library(survey)
data(api)
columns <- function(d, sample) data.frame(
  sample, district = d$dnum, type = d$stype, weight = round(d$pw, 3), meals = d$meals, ell = d$ell,
  enrolled = d$enroll, tested = d$api.stu, met = as.integer(d$sch.wide == "Yes"),
  band = cut(d$api00, c(0, 550, 650, 750, 1000), labels = FALSE)
)
schools <- rbind(columns(apiclus1, "clustered"), columns(apistrat, "stratified"))
write.csv(schools, "schools.csv", row.names = FALSE, quote = FALSE)

figures <- function(sample) {
  d <- transform(schools[schools$sample == sample, ], high = as.numeric(band > 2))
  design <- if (sample == "clustered") svydesign(~district, weights = ~weight, data = d) else
    svydesign(~1, strata = ~type, weights = ~weight, data = d)
  fits <- list(
    svyolr = svyolr(factor(band) ~ meals + ell, design),
    svyglm = svyglm(met ~ meals + type, design, family = quasibinomial),
    poisson = svyglm(tested ~ meals + offset(log(enrolled)), design, family = quasipoisson),
    svymean = svymean(~met + band, design),
    svytotal = svytotal(~band, design),
    svyratio = svyratio(~tested, ~enrolled, design)
  )
  do.call(rbind, lapply(names(fits), function(call) data.frame(
    sample, call, name = names(coef(fits[[call]])),
    estimate = signif(c(coef(fits[[call]])), 5), se = signif(sqrt(diag(vcov(fits[[call]]))), 5)
  )))
}
write.csv(rbind(figures("clustered"), figures("stratified")), "peers.csv", row.names = FALSE, quote = FALSE)
