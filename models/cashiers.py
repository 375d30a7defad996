"""One cashier in four world views, and in the manner of GPSS. Each gives the trajectory of cashier.toml."""

from cashier_activity import by_activities
from cashier_event import by_events
from cashier_gpss import by_blocks
from cashier_process import by_processes
from cashier_three_phase import in_three_phases

import worldviews

if __name__ == "__main__":
    print(worldviews.compare([by_events, by_activities, in_three_phases, by_processes, by_blocks]))
