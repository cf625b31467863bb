# Writes the files in this folder: run `Rscript write.R` here, with haven and jsonlite installed.
library(haven)

agree <- c("Strongly disagree" = 1, Disagree = 2, Neutral = 3, Agree = 4, "Strongly agree" = 5)
common <- data.frame(
  visits = c(0L, 3L, 1L, 12L, 2L, 0L),
  dose = c(0.5, NA, -1250.25, 2, 1, 3),
  city = c("Z\u00fcrich", "New York", "", "Bern", "Bern", "Bern"),
  day = as.Date(c("2024-02-29", "1959-12-31", NA, "2024-03-01", "2024-03-02", "2024-03-03")),
  seen = as.POSIXct("2024-02-29 13:45:10", tz = "UTC") + 0:5
)
common$left <- labelled(c(0, 3, 10, 5, 8, 2), c(Left = 0, Right = 10))
common$age <- labelled(c(34, 99, 71, 18, 45, 52), c(Refused = 99))

spss <- common
spss$trust <- labelled_spss(c(5, 1, 9, 2, 4, -1), c(Skip = -1, agree, Unsure = 9),
                            na_values = 9, na_range = c(-Inf, -1))
spss$sex <- labelled_spss(c("m", "f", "x", "f", "m", "f"), c(Male = "m", Female = "f", No = "x"),
                          na_values = "x")
saveRDS(spss, "survey.rds")
attr(spss$trust, "na_range") <- c(-9, -1)
write_sav(spss, "survey.sav")
write_sav(spss, "survey.zsav", compress = "zsav")

stata <- common
stata$trust <- labelled(c(5, 1, tagged_na("a"), 2, 4, NA), c(agree, Unsure = tagged_na("a")))
formats <- c(european = "%tdDD/NN/CCYY", week = "%tw", month = "%tm", quarter = "%tq", half = "%th")
for (name in names(formats)) {
  stata[[name]] <- structure(c(0, 53, -1, NA, 0, 0), format.stata = formats[[name]])
}
write_dta(stata, "survey.dta")
write_dta(stata[c("visits", "trust")], "stata8.dta", version = 8)

jsonlite::write_json(common[1:5], "survey.json")

kinds <- data.frame(
  id = 1:3,
  rating = ordered(c("high", NA, "low"), c("low", "mid", "high")),
  arm = addNA(factor(c("b", NA, "a"), c("b", "a"))),
  ok = c(TRUE, NA, FALSE),
  spelt = as.character(c(1.5, NA, 3)),
  latin = iconv(c("\u00e9", "a", NA), "UTF-8", "latin1"),
  local = as.POSIXct("2024-07-01 23:30", tz = "America/New_York"),
  big = bit64::as.integer64(c("9007199254740993", NA, "-1")),
  row.names = c("Ohio", "Utah", "Iowa")
)
kinds$scaled <- scale(c(1, 2, 3))
kinds$nested <- list(1, 2:3, "a")
saveRDS(kinds, "kinds.rds", compress = "xz")
saveRDS(table(a = 1:2), "table.rds", compress = "bzip2")
saveRDS(data.frame(id = 1:100000), "sequence.rds")

# R stores these columns and row names as a start and a step, and these labels as their numbers.
compact <- data.frame(year = 2020:2015, size = factor(rep(c(100000L, 12000000L), 3)))
compact$text <- as.character(c(1e5, 0.1 + 0.2, 1 / 3, Inf, NA, -2))
compact$often <- labelled(c(0, 1, 3, 10, 20, 3), c(never = 0, once = 1, few = 3, often = 10, daily = 20))
attr(compact, "row.names") <- 6:1
saveRDS(compact, "compact.rds")

write_sas(common[1:5], "survey.sas7bdat")
system("gzip -9nf survey.sas7bdat")
write_xpt(common[1:5], "survey.xpt")
