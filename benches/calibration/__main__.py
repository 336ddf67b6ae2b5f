from functools import partial

from .. import calibration
from ..common import main
from . import (
    comparisons,
    dependence,
    hierarchy,
    intervals,
    losses,
    mixed,
    offsets,
    production,
    pruning,
    real_x,
    shares,
    simulated,
    stability,
    words,
)

if __name__ == "__main__":
    main(
        calibration.__doc__,
        {
            "linear": simulated.linear,
            "cross": simulated.cross,
            "selection": simulated.selection,
            "coverage": simulated.coverage,
            "kinds": simulated.kinds,
            "losses": losses.level,
            "auc-coverage": losses.auc_coverage,
            "intervals": intervals.study,
            "offsets": offsets.study,
            "copies": dependence.copies,
            "stability": stability.study,
            "loco": dependence.loco,
            "mixed": mixed.study,
            "mixed-flights": mixed.flights,
            "mixed-all-flights": mixed.all_flights,
            "mixed-million": mixed.million,
            **{name: partial(production.study, name) for name in production.SETTINGS},
            "words": words.study,
            "real-x": real_x.study,
            "real-x-power": real_x.power,
            "hierarchy": hierarchy.error_rates,
            "groups": hierarchy.group_level,
            "hierarchy-power": hierarchy.power,
            "hierarchy-targets": hierarchy.real_targets,
            "shares-gaussian": shares.gaussian,
            "shares-refits": shares.refits,
            "shares-real": shares.real,
            "curves": shares.curves,
            "pruning": pruning.study,
            "compare-segments": comparisons.segments,
            "compare-separate": comparisons.separate,
            "compare-power": comparisons.power,
        },
    )
