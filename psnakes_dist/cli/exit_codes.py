"""What a command exits with, if not with 0."""

FAILED = 1
BAD_INPUT = 2
SOME_FAILED = 3  # the work is done, but for patches that have no result
