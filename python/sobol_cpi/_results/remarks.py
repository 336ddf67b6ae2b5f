"""Why a discovery, an interval and a sign can seem to disagree."""

from .._types import Bools, Floats


def remarks(value: Floats, low: Floats, high: Floats, found: Bools, missed: Bools) -> list[str]:
    """A line for each case that occurs. What was not tested is neither `found` nor `missed`."""
    cases = {
        "A discovery's interval may span 0: intervals are widened to be safe, and the test is "
        "sharper.": found & (low <= 0) & (value > 0),
        "A discovery may score 0 or less: it tells about y, but this model does not gain from it "
        "on average.": found & (value <= 0),
        "An interval above 0 need not be a discovery: the test ranks rows, and allows for many "
        "features.": missed & (low > 0),
        "An interval below 0 means that the model would do better without that feature.": (
            ~found & (high < 0)
        ),
    }
    return [line for line, applies in cases.items() if applies.any()]
