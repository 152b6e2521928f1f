"""Thermoforming at finite strain: the model, and the way from a mould's file to a part."""
