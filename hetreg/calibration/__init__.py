"""Calibration: the x at which a fitted curve gives a reading, with its interval.

calibration
    The public function, and its formulas.
readings, standards
    The arguments, checked: the readings, and the columns that the curve runs along or is set at.
curve, noise
    All that is taken from the fit: ŷ(x), its error, the variance of a reading, and the range.
estimates, intervals
    Where ŷ(x) meets each reading, and where the prediction band stops holding it.
tabulation, runs, roots
    A function of x on a grid that follows its turns, its monotone stretches, and roots on those.
table
    The printed table, and the cautions that name the readings.
"""
