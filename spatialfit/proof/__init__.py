"""All that a lower bound rests on."""
