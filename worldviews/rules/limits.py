"""Limits on a model's size, far above real use, so that a typing error cannot fill the memory."""

FILE_BYTES = 16 << 20
DATA_BYTES = 64 << 20
STATIONS = 2_000
SOURCES = 2_000
SERVERS = 100_000  # in the whole model, `inf` stations apart
BATCH = 1_000_000
COUNT = 10**11  # any other whole number; a job's number and source must fit the 53 bits of a float
PARTS = 1_000  # of one sum or mixture
NESTING = 8  # sums and mixtures within one another
NAME_LENGTH = 200
NUMBER = 1e100  # sums of squares of times stay finite
