# Writes schools.csv, women.csv and peers.csv beside this file, from R's survey package 4.1: Rscript peers.R
# The schools are its apiclus1 and apistrat, Thomas Lumley's samples from the California Department
# of Education's Academic Performance Index of 2000. The women are those of 40 and over in its
# nhanes, from the US National Health and Nutrition Examination Survey of 2009 and 2010.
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
  d <- schools[schools$sample == sub("jackknife", "clustered", sample), ]
  design <- if (sample != "stratified") svydesign(~district, weights = ~weight, data = d) else
    svydesign(~1, strata = ~type, weights = ~weight, data = d)
  if (sample == "jackknife") design <- as.svrepdesign(design, type = "JK1", mse = TRUE)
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

data(nhanes)
women <- with(subset(nhanes, RIAGENDR == 2 & as.integer(agecat) > 2 & !is.na(HI_CHOL)), data.frame(
  stratum = SDMVSTRA, psu = SDMVPSU, weight = round(WTMEC2YR), race, cholesterol = HI_CHOL
))
write.csv(women, "women.csv", row.names = FALSE, quote = FALSE)
design <- svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = women)
domains <- function(call) {
  by <- svyby(~cholesterol, ~race, design, get(call))
  one <- get(call)(~cholesterol, subset(design, race == 3))
  data.frame(
    sample = "women", call, name = c(by$race, "subset"),
    estimate = signif(c(coef(by), coef(one)), 5), se = signif(c(SE(by), SE(one)), 5)
  )
}
peers <- c(lapply(c("clustered", "jackknife", "stratified"), figures), lapply(c("svymean", "svytotal"), domains))
write.csv(do.call(rbind, peers), "peers.csv", row.names = FALSE, quote = FALSE)
