"""Models of data sets that come with R and Debian's r-cran packages, which R reads on demand."""

import io
import shutil
import subprocess
from dataclasses import dataclass, field

import pandas as pd

# Levels become names, so that a factor coded as numbers is still read as one.
_WRITE_CSV = """
rows <- as.data.frame(local({%s}))
names(rows) <- gsub(".", "_", names(rows), fixed = TRUE)
rows <- na.omit(rows[all.vars(%s)])
rows[] <- lapply(rows, function(v) if (is.factor(v)) make.names(v) else v)
write.csv(rows, row.names = FALSE)
"""


@dataclass(frozen=True)
class RealModel:
    """An R expression for a data frame, whose dots in names become underscores, and its formula.

    ``options`` go to our fit, and ``r_family`` to mgcv's.
    """

    source: str
    formula: str
    options: dict = field(default_factory=dict)
    r_family: str = "gaussian()"

    def read(self) -> pd.DataFrame:
        """Give the complete rows of the formula's columns."""
        if shutil.which("Rscript") is None:
            raise SystemExit("This benchmark needs R. On Debian: apt install r-recommended")
        script = _WRITE_CSV % (self.source, self.formula)
        run = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
        if run.returncode:
            raise SystemExit(f"R could not read {self.source}:\n{run.stderr}")
        return pd.read_csv(io.StringIO(run.stdout))


MODELS = {
    "weight-loss": RealModel("MASS::wtloss", "Weight ~ s(Days)"),
    "geyser": RealModel("datasets::faithful", "eruptions ~ s(waiting)"),
    "mammals": RealModel("transform(MASS::mammals, log_brain = log(brain))", "log_brain ~ s(body)"),
    "assay": RealModel("datasets::DNase", "density ~ s(conc) + re(Run)"),
    "chicks": RealModel("datasets::ChickWeight", "weight ~ Diet + s(Time, by=Diet) + re(Chick)"),
    "insulation": RealModel("MASS::whiteside", "Gas ~ Insul + s(Temp, by=Insul)"),
    "cakes": RealModel("lme4::cake", "angle ~ recipe + s(temp) + re(replicate)"),
    "dialyzer": RealModel("nlme::Dialyzer", "rate ~ QB + s(pressure, by=QB) + re(Subject)"),
    "trees": RealModel("datasets::trees", "Volume ~ s(Girth) + s(Height)"),
    "swiss": RealModel(
        "datasets::swiss",
        "Fertility ~ s(Agriculture) + s(Education) + s(Catholic) + s(Infant_Mortality)",
    ),
    "cars": RealModel(
        "MASS::Cars93", "MPG_city ~ s(Weight) + s(Horsepower) + s(EngineSize) + s(Price)"
    ),
    "processors": RealModel(
        "transform(MASS::cpus, log_perf = log(perf))",
        "log_perf ~ s(syct) + s(mmin) + s(mmax) + s(cach) + s(chmax)",
    ),
    "soil": RealModel("MASS::gilgais", "pH30 ~ s(pH00) + s(e30) + s(c30)"),
    "cirrhosis": RealModel(
        "transform(survival::pbc, log_bili = log(bili))",
        "log_bili ~ sex + s(age) + s(albumin) + s(copper) + s(ast) + s(chol) + s(protime)",
    ),
    "pupils": RealModel("MASS::nlschools", "lang ~ COMB + s(IQ) + s(SES) + s(GS)"),
    "river": RealModel(
        "data.frame(flow = c(datasets::Nile), year = c(time(datasets::Nile)))", "flow ~ s(year)"
    ),
    "earthquakes": RealModel(
        "transform(datasets::attenu, log_accel = log(accel))", "log_accel ~ s(mag) + s(dist)"
    ),
    "topography": RealModel("MASS::topo", "z ~ te(x, y)"),
    "wheat": RealModel("nlme::Wheat2", "yield ~ te(latitude, longitude)"),
}
