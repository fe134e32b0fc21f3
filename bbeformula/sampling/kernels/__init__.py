"""The compiled inner loops of the samplers."""
