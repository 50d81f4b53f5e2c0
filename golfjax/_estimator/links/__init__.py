"""Learning the links among a fitted model's innovations."""
