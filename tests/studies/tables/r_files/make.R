# Writes the files beside it, which hold invented data. Run it in this folder, in a UTF-8 locale: Rscript make.R
library(haven)
library(tibble)

v <- c(1, 2, 4, 2, 2, 3)
words <- c("né", "b", NA, "b", "b", "€")
days <- rep(c("2020-01-01", "2020-07-01"), each = 3)
labels <- c(lo = 1, mid = 2, hi = 3, Refused = 4)
columns <- list(
  list = as.list(v), time = rep(1:2, each = 3), answer = c(1, 2, 3, 2, 2, 3),
  named = setNames(v, letters[1:6]), scaled = scale(v, FALSE, FALSE), as_is = I(v), sorted = sort(v), down = 6:1,
  deferred = as.character(c(1L, NA, 3:6)), logical = c(TRUE, FALSE, NA, TRUE, TRUE, TRUE),
  text = words, factor = factor(words), latin1 = iconv(rep("né", 6), "UTF-8", "latin1"), native = rep("n\xe9", 6),
  ordered = ordered(v, labels = names(labels)), haven = labelled(v, labels), bare = structure(v, labels = labels),
  foreign = structure(v, value.labels = labels), coded_factor = structure(factor(v), labels = labels),
  coded_text = labelled_spss(sprintf("%02d", v), c(lo = "01", mid = "02", hi = "03"), na_values = "04"),
  na_values = labelled_spss(v, labels, na_values = 4), na_range = labelled_spss(v, labels, na_range = c(4, Inf)),
  tagged = labelled(replace(v, 3, tagged_na("a")), c(labels[1:3], Refused = tagged_na("a"))),
  date = as.Date(days), idate = data.table::as.IDate(days), tokyo = as.POSIXct(days, tz = "Asia/Tokyo"),
  no_zone = .POSIXct(as.numeric(as.POSIXct(days, tz = "UTC"))), weeks = as.difftime(v, units = "weeks"),
  integer64 = bit64::as.integer64(c("9007199254740993", NA, 3:6)), odd = structure(v, class = "odd"),
  mars = .POSIXct(v, "Mars/Olympus"), posixlt = as.POSIXlt(days, tz = "UTC"), period = lubridate::days(v),
  matrix = matrix(1:12, 6), packed = tibble(a = v), raw = as.raw(v), complex = v + 1i,
  code = list(sum, compiler::cmpfun(function(x) x + 1), y ~ x, new.env(), .BaseNamespaceEnv, tibble(a = 1)),
  last = setNames(v, v)
)
types <- structure(columns, class = c("tbl_df", "tbl", "data.frame"), row.names = c(NA, -6L))
saveRDS(types, "types.rds")
saveRDS(types, "ascii.rds", ascii = TRUE, compress = "xz")

plain <- tibble(time = columns$time, answer = columns$answer)
grouped <- dplyr::group_by(plain, time)
keyed <- data.table::data.table(plain, key = "time")
doubled <- setNames(plain[c(1, 2, 2)], c("time", "answer", "answer"))
tracker <- data.frame(`2020` = c(10, 30), `2021` = c(20, 20), row.names = c("a", "b"), check.names = FALSE)
write_dta(tibble(time = plain$time, answer = labelled(v, labels)), path <- tempfile(), version = 12)
stata <- foreign::read.dta(path, convert.factors = FALSE)
long <- structure(list(time = 1:2e7), class = "data.frame", row.names = c(NA, -20000000L))
save(grouped, keyed, doubled, tracker, stata, long, labels, file = "frames.rda")
