"""The sweep at which each part of a run begins. Sweeps are counted from 0."""

START, REFRESH, SURVEY, END = "start", "refresh", "survey", "end"
"""The moments with no number: before the first sweep, each refresh and look, and the last check."""

FIRST_REFRESHES, REFRESH_EVERY = (0, 2, 5), 10
"""A refresh measures the contrast transfer anew, and fits the terms that are due."""
CHECK_EVERY = 4
"""So often the drift of the image and the held-out score are looked at."""
RESIDUAL_SWEEPS = (5, 10, 20)
"""Residuals show the instrument once the object is fitted. Each look leaves the next less bias."""
FIRST_ABERRATION_SWEEP = 5
"""Before it the object is too faint to tell of them."""
ROUGH_SWEEP = 8
"""Frames of a weak object are fitted down to their noise before this one."""
FIRST_LOOK, LOOK_EVERY, MOST_LOOKS = 16, 4, 14
"""Of the survey. By the first the object is found, and has not yet bent to hide the experiment."""
TRIAL_LOOKS = (3, 6)
"""Among those with slices. By then they are about thick enough to tell the image from its twin."""
SWEEPS_TO_SURVEY = 64
"""So many leave a run the time to find a thickness."""
SWEEPS_AFTER_LOOK = 12
"""The fewest that a run must have left, to refit the object to what a look has changed."""
PROBE_WAITS = 12
"""Sweeps in which the object takes up a lattice's fringes, before the probe may take them back."""
FIRST_POSITION_SWEEP, FIRST_ADAPTIVE_POSITION_SWEEP = 2, 10
"""Positions that are fitted to a wrong probe stretch the scan, and the probe then adapts to that.
ePIE finds its probe within a few sweeps, and the adaptive method within about ten."""
FEWEST_ON_SUBSETS, USUAL_ON_SUBSETS, MOST_ON_SUBSETS = 12, 20, 40
"""The sweeps that visit only some frames of a redundant scan."""
LAST_THINNINGS = (4, 4, 2, 2)
"""Of the sweeps that follow once those have settled. Fine detail needs steps more than frames."""
CLOSING_SWEEPS = 8
"""The fewest with all frames, if the run may be that long."""
CLOSING_AFTER_SUBSETS = 2
"""So large a scan holds out few of its frames."""
