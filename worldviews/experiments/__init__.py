"""From runs to conclusions: replications, batch means, warm-up, and variants on common random numbers."""
