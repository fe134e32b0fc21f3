"""The paper's method and its competitors."""

PROPOSED, PLAIN, PSPLINE, BART = "penalty-induced", "zellner-siow", "pspline-anisotropic", "bart"
METHODS = [PROPOSED, PLAIN, PSPLINE, BART]

TITLES = {PROPOSED: "Proposed", PLAIN: "Zellner-Siow", PSPLINE: "P-splines", BART: "BART"}
COLOURS = {PROPOSED: "#0072b2", PLAIN: "#d55e00", PSPLINE: "#009e73", BART: "#999999"}

# The Monte Carlo error of a posterior mean then adds 1 or 2% to its MSE.
FEW_DRAWS = {"chains": 1, "draws": 200}


def bart(seed: int, **options):
    """Give stochtree's BART; by default 200 trees, 10 grow-from-root sweeps and 100 draws."""
    from stochtree import StochTreeBARTRegressor

    return StochTreeBARTRegressor(general_params={"random_seed": seed}, **options)
