# Write real surfaces from R's fields and datasets packages to the folder given, each with five
# folds and the out-of-fold predictions of a thin-plate spline.
suppressMessages(library(fields))
folder <- commandArgs(trailingOnly = TRUE)[1]
set.seed(1)

write_surface <- function(name, places, y) {
  rows <- na.omit(data.frame(x1 = places[, 1], x2 = places[, 2], y = as.vector(y)))
  rows$fold <- sample(rep_len(1:5, nrow(rows)))
  for (fold in 1:5) {
    held <- rows$fold == fold
    capture.output(fit <- Tps(rows[!held, 1:2], rows$y[!held], give.warnings = FALSE))
    rows$thin_plate[held] <- predict(fit, as.matrix(rows[held, 1:2]))
  }
  write.csv(rows, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
}

# Sample a gridded surface in clusters, which leaves large regions empty.
write_clustered <- function(name, grid, heights, size, spread) {
  centres <- grid[sample(nrow(grid), 12), ]
  kept <- sample(nrow(grid), size, prob = rowSums(exp(-(rdist(grid, centres) / spread)^2)))
  write_surface(name, grid[kept, ], heights[kept])
}

data(NorthAmericanRainfall, COmonthlyMet, ozone2, RMelevation)
stations <- with(NorthAmericanRainfall, cbind(longitude, latitude))
write_surface("North American rainfall", stations, NorthAmericanRainfall$precip)
write_surface("North American station heights", stations, NorthAmericanRainfall$elevation)
write_surface("Rocky Mountain rainfall", RMprecip$x, RMprecip$y)
write_surface("Colorado spring temperature", CO.loc, CO.tmax.MAM.climate)
write_surface("Midwest ozone", ozone2$lon.lat, ozone2$y[16, ])
write_surface("Fiji earthquake depths", cbind(quakes$long, quakes$lat), quakes$depth)
write_clustered("Maunga Whau heights, clustered", expand.grid(1:87, 1:61), volcano, 600, 7)
with(RMelevation, write_clustered("Rocky Mountain heights, clustered", expand.grid(x, y), z, 1500, 0.7))
