"""Limits on a model's size, far above real use, so that a typing error cannot fill the memory."""

FILE_BYTES = 16 << 20  # the size of a model file: 16 MiB
DATA_BYTES = 64 << 20  # the size of a data file that a model reads: 64 MiB
STATIONS = 2_000
SOURCES = 2_000
SERVERS = 100_000  # in the whole model, not counting stations with infinitely many servers
BATCH = 1_000_000  # the jobs that one arrival brings
PARTS = 1_000  # the durations that one `sum` or `mixture` duration combines
NESTING = 8  # how deeply sums and mixtures may contain one another
NAME_LENGTH = 200  # characters

# Any other whole number, such as a source's `limit` of jobs. A kernel may pack a job's number and its source
# into one float, so COUNT times SOURCES must stay below 2**53, up to which a float holds every integer.
COUNT = 10**11

# Any real number. With this limit, the sums of squared times in the statistics cannot overflow.
NUMBER = 1e100
