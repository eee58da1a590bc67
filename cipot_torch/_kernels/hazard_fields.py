"""The named fields of the tables in `HazardMaps`, whose docstring has the equations.

Each name is an offset along its table's first axis. Saved fits hold these tables, so a change of
order needs a new format version.
"""

MOST_BINS = 16
MOST_LATE_BINS = 8
RAMP_COUNT = 7
MOST_LOG_FACTOR = 20.0
LONGEST_RATIO = 1e6  # of two times, or hazards could overflow
# Of a bin, in the search for a time under a background, for curves in float32 and in float64.
HALVINGS_32 = 22
HALVINGS_64 = 36

# Of a pair of bounds.
LOWEST = 0
HIGHEST = LOWEST + 1
BOUNDS_FIELDS = HIGHEST + 1

# Of `bins` and of `late_bins`.
START = 0
END = START + 1

# Of `bins`. Each slope is followed by the two bounds of its covariate.
TRACE = END + 1
IS_SETTLED = TRACE + 1
LEVEL = IS_SETTLED + 1
BY_STEP = LEVEL + 1
STEP_BOUNDS = BY_STEP + 1
BY_WHOLE = STEP_BOUNDS + BOUNDS_FIELDS
WHOLE_BOUNDS = BY_WHOLE + 1
RAMPS = WHOLE_BOUNDS + BOUNDS_FIELDS
KNOTS = RAMPS + RAMP_COUNT
BIN_FIELDS = KNOTS + RAMP_COUNT + 1

# Of `late_bins`.
RATE = END + 1
LATE_FIELDS = RATE + 1

# Of `constants`.
FLOOR = 0
CEILING = FLOOR + 1
ZERO_TIME = CEILING + 1
BACKGROUND_BY_WHOLE = ZERO_TIME + 1
BACKGROUND_BY_SHIFT = BACKGROUND_BY_WHOLE + 1
BY_MEAN_RATE = BACKGROUND_BY_SHIFT + 1
LEAST_HAZARD = BY_MEAN_RATE + 1
TAIL_TIME = LEAST_HAZARD + 1
LEAST_FALL = TAIL_TIME + 1
CONSTANTS = LEAST_FALL + 1
