"""The law of a field given its readings: one protocol, its members, and the choice among them."""
