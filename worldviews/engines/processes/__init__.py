"""What a user's processes are written with, on the process engine."""
