"""What all layers share: the kinds of record, the steps, the limits, and validators of single values."""
